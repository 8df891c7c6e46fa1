"""The learners behind the presets, and the libraries that they form."""

from sktmle.learners.presets._libraries import ADDITIONS, PRESETS, pooled_members, preset_members
from sktmle.learners.presets._linear import Moments, RidgeByArm, fit_arms
from sktmle.learners.presets._retired import retired_members
