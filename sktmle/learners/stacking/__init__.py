"""Libraries of learners, fitted on folds and blended."""

from sktmle.learners.stacking._folds import Preprocessed, fit_libraries
from sktmle.learners.stacking._kinds import Classification, Density, Kind, Regression, Survival
from sktmle.learners.stacking._library import FittedLibrary, Library, Model, library_table
