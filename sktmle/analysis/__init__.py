"""An estimand, a method and learners at work: from an outcome to its fit."""

from sktmle.analysis._access import by_outcome, fit_of, fits_of
from sktmle.analysis._analysis import Analysis, Draws
from sktmle.analysis._family import Family
from sktmle.analysis._fit import Fit, complier_parts, survival_curves
from sktmle.analysis._outcomes import Outcomes
from sktmle.analysis._setup import choose_learners, read_inputs
from sktmle.analysis._subgroups import FEWEST_CLUSTERS, FEWEST_ROWS
