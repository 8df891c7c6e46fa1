"""The libraries behind "fast", "default" and "thorough". All expect encoded columns."""

from sktmle._typing import Learner
from sktmle.density._hazard import BinnedHazardDensity
from sktmle.density._location_scale import LocationScaleDensity
from sktmle.inputs._vectors import check_option
from sktmle.learners._boosting import Boosting
from sktmle.learners._splines import SparseSplines

PRESETS = ("fast", "default", "thorough")


def preset_members(kind: str, preset: str) -> list[tuple[str, Learner]]:
    check_option(preset, "A preset's name", PRESETS)
    members = _densities(preset) if kind == "density" else _means(kind == "classifier", preset)
    return list(members.items())


def _means(binary: bool, preset: str) -> dict[str, Learner]:
    members: dict[str, Learner] = {
        "linear": SparseSplines(binary, rounds=0),
        "splines": SparseSplines(binary, rounds=2 if preset == "fast" else 5),
    }
    if preset != "fast":
        members["boosting"] = Boosting(binary)
    if preset == "thorough":
        members["bold_splines"] = SparseSplines(binary, rounds=8, caution=0.2)
        members["stumps"] = Boosting(binary, leaves=2, max_trees=1000)
        members["slow_boosting"] = Boosting(binary, leaves=24, learning_rate=0.03, max_trees=1500)
        members["xgboost"] = _xgboost(binary)
    return members


def _densities(preset: str) -> dict[str, Learner]:
    def on_scores(regressor: Learner, scale: Learner = None) -> LocationScaleDensity:
        return LocationScaleDensity(
            regressor, scale_regressor=scale, outcome_transform="normal_scores"
        )

    members: dict[str, Learner] = {
        "linear": LocationScaleDensity(SparseSplines(rounds=0)),
        "splines_on_scores": on_scores(SparseSplines(), SparseSplines(rounds=0)),
    }
    if preset != "fast":
        members["splines"] = LocationScaleDensity(SparseSplines())
        members["boosting_on_scores"] = on_scores(Boosting())
        members["hazard"] = BinnedHazardDensity(Boosting(True), n_bins=8, max_rows=20_000)
    if preset == "thorough":
        members["bold_splines"] = on_scores(SparseSplines(rounds=8, caution=0.2), SparseSplines())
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
