"""The warnings that every estimator gives: of its data before fitting, and of its fit after."""

import warnings
from typing import Any

from sklearn.pipeline import Pipeline

from sktmle._typing import Learner
from sktmle.estimators._steps import Problem
from sktmle.exceptions import (
    DataWarning,
    InferenceWarning,
    MissingOutcomeWarning,
    PositivityWarning,
    TargetingWarning,
)
from sktmle.inputs._audit import leaks, repeated_rows
from sktmle.inputs._sample import Sample
from sktmle.report._positivity import positivity_concern
from sktmle.report._sample_ratio import sample_ratio_message


def warn_of_data(sample: Sample, groups: Any, learners: dict[str, Learner]) -> None:
    if sample.missing.any() and learners.get("missingness_learner") is None:
        warnings.warn(
            f"Y is NaN in {sample.missing.sum()} of {len(sample)} rows, which are taken to be "
            "missing at random given X and T. Set missingness_learner (to 'default', say) to "
            "confirm this.",
            MissingOutcomeWarning,
            stacklevel=2,
        )
    # A Pipeline may leave out any column, so what X holds is then the user's own affair.
    if not any(isinstance(learner, Pipeline) for learner in learners.values()):
        for message in leaks(sample, groups):
            warnings.warn(message, DataWarning, stacklevel=2)
    if message := repeated_rows(sample):
        warnings.warn(message, DataWarning, stacklevel=2)


def warn_of_fit(problem: Problem, converged: bool, has_error: bool) -> None:
    name = problem.method._name
    if message := sample_ratio_message(problem.sample, problem.nuisances):
        warnings.warn(message, DataWarning, stacklevel=2)
    if message := positivity_concern(problem.sample, problem.nuisances, problem.overlap):
        warnings.warn(message, PositivityWarning, stacklevel=2)
    if not converged:
        message = f"method={name!r} did not solve its equations, so converged_ is False."
        warnings.warn(message, TargetingWarning, stacklevel=2)
    if not has_error:
        message = (
            f"method={name!r} has no valid analytic standard error here, so stderr_ is NaN. "
            "Set n_bootstrap to get one."
        )
        warnings.warn(message, InferenceWarning, stacklevel=2)
