"""The libraries behind "fast", "default" and "thorough". All expect encoded columns."""

from collections.abc import Mapping
from functools import partial

from sktmle._typing import Learner
from sktmle.inputs._vectors import check_option
from sktmle.learners.densities._hazard import BinnedHazardDensity
from sktmle.learners.densities._location_scale import LocationScaleDensity
from sktmle.learners.presets._boosting import BoostedSplines, Boosting
from sktmle.learners.presets._by_arm import ByArm, DensityByArm
from sktmle.learners.presets.splines._splines import SparseSplines

PRESETS = ("fast", "default", "thorough")
_INDICES = 4


def preset_members(kind: str, preset: str, pooled: int = 0) -> list[tuple[str, Learner]]:
    """If the last ``pooled`` columns give the treatment, some members fit each arm alone."""
    check_option(preset, "A preset's name", PRESETS)
    if kind == "density":
        return list(_densities(preset, pooled).items())
    return list(_means(kind == "classifier", preset, pooled).items())


def preset_name(kind: str, members: Mapping[str, Learner]) -> str | None:
    """The preset that has just these members with just these settings, if any."""
    for preset in PRESETS if "xgboost" in "".join(members) else PRESETS[:-1]:
        if _settings(dict(preset_members(kind, preset))) == _settings(members):
            return preset
    return None


def _settings(value: object) -> object:
    if hasattr(value, "get_params"):
        return type(value), _settings(value.get_params(deep=False))
    if isinstance(value, Mapping):
        return {name: _settings(part) for name, part in value.items()}
    return repr(value)


def _means(binary: bool, preset: str, pooled: int) -> dict[str, Learner]:
    splines, by_arm = partial(SparseSplines, binary, pooled=pooled), partial(ByArm, pooled=pooled)
    members: dict[str, Learner] = {
        "linear": splines(rounds=0),
        "splines": splines(indices=_INDICES),
    }
    if pooled:
        members["linear_by_arm"] = by_arm(SparseSplines(binary, rounds=0))
        members["mean_by_arm"] = by_arm(SparseSplines(binary, rounds=0, smooth=False))
    if preset != "fast":
        members["splines"] = BoostedSplines(binary, indices=_INDICES, pooled=pooled)
        members["steps"] = splines(smooth=False, log_tails=False, term_penalty=0.7)
        members["boosting"] = Boosting(binary)
        if pooled:
            members["splines_by_arm"] = by_arm(
                SparseSplines(binary, log_tails=False, term_penalty=0.7)
            )
    if preset == "thorough":
        members["bold_splines"] = splines(rounds=10, term_penalty=0.5)
        members["stumps"] = Boosting(binary, leaves=2, max_trees=1000)
        members["slow_boosting"] = Boosting(binary, leaves=24, learning_rate=0.03, max_trees=1500)
        members["xgboost"] = _xgboost(binary)
    return members


def _densities(preset: str, pooled: int) -> dict[str, Learner]:
    splines, line = partial(SparseSplines, pooled=pooled), SparseSplines(rounds=0)
    on_scores = partial(LocationScaleDensity, outcome_transform="normal_scores")
    members: dict[str, Learner] = {
        "linear": LocationScaleDensity(splines(rounds=0)),
        "splines_on_scores": on_scores(splines(indices=_INDICES), scale_regressor=line),
    }
    if pooled:
        members["linear"] = DensityByArm(LocationScaleDensity(line), pooled)
        members["scores_by_arm"] = DensityByArm(
            on_scores(SparseSplines(rounds=2 * (preset != "fast"), log_tails=False)), pooled
        )
    if preset != "fast":
        members["splines"] = LocationScaleDensity(splines(), scale_regressor=splines(rounds=1))
        members["boosting_on_scores"] = on_scores(Boosting())
        members["hazard"] = BinnedHazardDensity(Boosting(True), n_bins=8, max_rows=20_000)
    if preset == "thorough":
        members["bold_splines"] = on_scores(
            splines(rounds=10, term_penalty=0.5), scale_regressor=splines()
        )
        members["steps"] = on_scores(splines(smooth=False, log_tails=False, term_penalty=0.7))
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
