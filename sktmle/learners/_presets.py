"""The libraries behind "fast", "default" and "thorough". All expect encoded columns."""

from functools import partial

from sktmle._typing import Learner
from sktmle.density._hazard import BinnedHazardDensity
from sktmle.density._location_scale import LocationScaleDensity
from sktmle.inputs._vectors import check_option
from sktmle.learners._boosting import BoostedSplines, Boosting
from sktmle.learners._by_arm import ByArm, DensityByArm
from sktmle.learners._splines import SparseSplines

PRESETS = ("fast", "default", "thorough")
_INDICES = 4


def preset_members(kind: str, preset: str, pooled: bool = False) -> list[tuple[str, Learner]]:
    """If ``pooled``, the last column is the treatment, and some members fit each arm alone."""
    check_option(preset, "A preset's name", PRESETS)
    if kind == "density":
        return list(_densities(preset, pooled).items())
    return list(_means(kind == "classifier", preset, pooled).items())


def _means(binary: bool, preset: str, pooled: bool) -> dict[str, Learner]:
    splines = partial(SparseSplines, binary, pooled=pooled)
    members: dict[str, Learner] = {
        "linear": splines(rounds=0),
        "splines": splines(indices=_INDICES),
    }
    if pooled:
        members["linear_by_arm"] = ByArm(SparseSplines(binary, rounds=0))
        members["mean_by_arm"] = ByArm(SparseSplines(binary, rounds=0, smooth=False))
    if preset != "fast":
        members["splines"] = BoostedSplines(members["splines"])
        members["steps"] = splines(smooth=False, tame=False, caution=0.7)
        members["boosting"] = Boosting(binary)
        if pooled:
            members["splines_by_arm"] = ByArm(SparseSplines(binary, tame=False, caution=0.7))
    if preset == "thorough":
        members["bold_splines"] = splines(rounds=10, caution=0.5)
        members["stumps"] = Boosting(binary, leaves=2, max_trees=1000)
        members["slow_boosting"] = Boosting(binary, leaves=24, learning_rate=0.03, max_trees=1500)
        members["xgboost"] = _xgboost(binary)
    return members


def _densities(preset: str, pooled: bool) -> dict[str, Learner]:
    splines, line = partial(SparseSplines, pooled=pooled), SparseSplines(rounds=0)
    on_scores = partial(LocationScaleDensity, outcome_transform="normal_scores")
    members: dict[str, Learner] = {
        "linear": LocationScaleDensity(splines(rounds=0)),
        "splines_on_scores": on_scores(splines(indices=_INDICES), scale_regressor=line),
    }
    if pooled:
        members["linear"] = DensityByArm(LocationScaleDensity(line))
        members["scores_by_arm"] = DensityByArm(
            on_scores(SparseSplines(rounds=2 * (preset != "fast"), tame=False))
        )
    if preset != "fast":
        members["splines"] = LocationScaleDensity(splines(), scale_regressor=splines(rounds=1))
        members["boosting_on_scores"] = on_scores(Boosting())
        members["hazard"] = BinnedHazardDensity(Boosting(True), n_bins=8, max_rows=20_000)
    if preset == "thorough":
        members["bold_splines"] = on_scores(
            splines(rounds=10, caution=0.5), scale_regressor=splines()
        )
        members["steps"] = on_scores(splines(smooth=False, tame=False, caution=0.7))
        members["fine_hazard"] = BinnedHazardDensity(
            Boosting(True, learning_rate=0.06, max_trees=800), n_bins=20, slope=5, max_rows=100_000
        )
        members["xgboost_hazard"] = BinnedHazardDensity(_xgboost(True), max_rows=100_000)
    return members


def _xgboost(binary: bool) -> Learner:
    try:
        import xgboost
    except ImportError as error:
        raise ImportError(
            "The 'thorough' preset needs XGBoost: install sktmle with its xgboost extra."
        ) from error
    model = xgboost.XGBClassifier if binary else xgboost.XGBRegressor
    return model(n_estimators=200, learning_rate=0.04, max_depth=3, subsample=0.7, n_jobs=1)
