"""The sparse spline learner."""

from sktmle.learners.presets.splines._layout import Layout
from sktmle.learners.presets.splines._splines import SparseSplines, renamed_parameters
