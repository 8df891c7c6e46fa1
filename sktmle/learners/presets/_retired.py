"""Members that the presets of earlier releases had, and that a program may still name."""

from collections.abc import Callable
from functools import partial

from sktmle._typing import Learner
from sktmle.learners.densities import BinnedHazardDensity, LocationScaleDensity
from sktmle.learners.presets._boosting import Boosting
from sktmle.learners.presets.splines import SparseSplines


def retired_members(kind: str) -> dict[str, Callable[[], Learner]]:
    """How to make each, by its name."""
    binary = kind == "classifier"
    bold = partial(SparseSplines, binary, rounds=10, term_penalty=0.5)
    if kind != "density":
        stumps = partial(Boosting, binary, leaves=2, max_trees=1000)
        return {"bold_splines": bold, "stumps": stumps, "xgboost": partial(_xgboost, binary)}
    on_scores = partial(LocationScaleDensity, outcome_transform="normal_scores")
    hazard = partial(BinnedHazardDensity, max_rows=100_000)
    slow = Boosting(True, learning_rate=0.06, max_trees=800)
    return {
        "splines_on_scores": lambda: on_scores(
            SparseSplines(indices=4), scale_regressor=SparseSplines(rounds=0)
        ),
        "boosting_on_scores": lambda: on_scores(Boosting()),
        "bold_splines": lambda: on_scores(bold(), scale_regressor=SparseSplines()),
        "fine_hazard": lambda: hazard(slow, n_bins=20, slope=5),
        "xgboost_hazard": lambda: hazard(_xgboost(True)),
    }


def _xgboost(binary: bool) -> Learner:
    import xgboost

    model = xgboost.XGBClassifier if binary else xgboost.XGBRegressor
    return model(n_estimators=200, learning_rate=0.04, max_depth=3, subsample=0.7, n_jobs=1)
