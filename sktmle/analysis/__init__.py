"""An estimand, a method and learners at work: from an outcome to its fit."""

from sktmle.analysis._analysis import Analysis, Draws
from sktmle.analysis._bootstrap import bootstrap, simulate
from sktmle.analysis._fit import Fit, fit_of, with_covariates
from sktmle.analysis._setup import choose_learners, read_inputs
from sktmle.analysis._subgroups import FEWEST_CLUSTERS, FEWEST_ROWS, Subgroups
