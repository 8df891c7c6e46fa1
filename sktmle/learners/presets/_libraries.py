"""The libraries behind the presets. All expect encoded columns."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metaestimators import available_if

from sktmle._typing import Array, Learner
from sktmle.inputs import check_option
from sktmle.learners.densities import (
    BinnedHazardDensity,
    DensityMixin,
    Distribution,
    LocationScaleDensity,
)
from sktmle.learners.engine import fit_learner, parameters, subset, treatment_of
from sktmle.learners.presets._boosting import BaggedSplines, BoostedSplines, Boosting
from sktmle.learners.presets._linear import RidgeByArm
from sktmle.learners.presets.splines import SparseSplines

PRESETS = ("linear", "fast", "default", "thorough")
# What a preset adds to plain stacking. ``without=`` switches any of them off.
ADDITIONS = (
    "pooling",
    "calibration",
    "balancing",
    "final_regression",
    "tempering",
    "remainder",
    "screening",
)
_INDICES = 4  # the most weighted sums of columns that the splines fit, each at the cost of a search
_BOLD: dict[str, Any] = {"indices": _INDICES, "term_penalty": 0.6}  # as averaging tames the noise


def preset_members(kind: str, preset: str, pooled: int = 0) -> list[tuple[str, Learner]]:
    """If the last ``pooled`` columns give the treatment, some members fit each arm alone."""
    check_option(preset, "A preset's name", PRESETS)
    if kind == "density":
        return list(_densities(preset, pooled).items())
    return list(_means(kind == "classifier", preset, pooled).items())


def pooled_members(
    kind: str, preset: str, members: Mapping[str, Learner], pooled: int
) -> dict[str, Learner]:
    """A preset's members, however edited, for a table whose last columns give the treatment.

    Those that can are told of these columns, and the preset's members for single arms join them.
    """
    plain, found = dict(preset_members(kind, preset)), {}
    for name, template in preset_members(kind, preset, pooled):
        if name not in members:
            if name not in plain:
                found[name] = template
        elif type(member := members[name]) is not type(plain.get(name)):
            found[name] = member
        elif isinstance(template, ByArm):
            found[name] = template.set_params(estimator=member)
        else:
            told = {k for k, v in parameters(template).items() if k.endswith("pooled") and v}
            changes = dict.fromkeys(told & parameters(member).keys(), pooled)
            found[name] = clone(member).set_params(**changes)
    return found | {name: member for name, member in members.items() if name not in found}


def _means(binary: bool, preset: str, pooled: int) -> dict[str, Learner]:
    splines, by_arm = partial(SparseSplines, binary, pooled=pooled), partial(ByArm, pooled=pooled)
    members: dict[str, Learner] = {
        "linear": splines(rounds=0),
        "splines": splines(indices=_INDICES),
    }
    if pooled:
        members["linear_by_arm"] = by_arm(SparseSplines(binary, rounds=0))
        members["mean_by_arm"] = by_arm(SparseSplines(binary, rounds=0, smooth=False))
    if preset == "linear":
        lines = {name: member for name, member in members.items() if name.startswith("linear")}
        return lines if binary else {"linear": RidgeByArm(pooled)}
    if preset != "fast":
        members["splines"] = BoostedSplines(binary, indices=_INDICES, pooled=pooled)
        members["steps"] = splines(smooth=False, log_tails=False, term_penalty=0.7)
        members["boosting"] = Boosting(binary)
        if pooled:
            members["splines_by_arm"] = by_arm(
                SparseSplines(binary, log_tails=False, term_penalty=0.7)
            )
    if preset == "thorough":
        members["slow_boosting"] = Boosting(binary, leaves=24, learning_rate=0.03, max_trees=1500)
        members["extra_trees"] = _extra_trees(binary)
        members["bagged_splines"] = BaggedSplines(binary, pooled=pooled, **_BOLD)
    return members


def _densities(preset: str, pooled: int) -> dict[str, Learner]:
    splines, line = partial(SparseSplines, pooled=pooled), SparseSplines(rounds=0)
    on_scores = partial(LocationScaleDensity, outcome_transform="normal_scores")
    if preset == "linear":
        return {"linear": DensityByArm(on_scores(line), pooled) if pooled else on_scores(line)}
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
        del members["splines_on_scores"]
        members["splines"] = LocationScaleDensity(splines(), scale_regressor=splines(rounds=1))
        members["hazard_on_splines"] = _hazard(splines(indices=_INDICES))
        members["hazard_on_boosting"] = _hazard(Boosting(learning_rate=0.2, max_trees=200))
        members["hazard"] = _hazard(None)
    if preset == "thorough":
        members["steps"] = on_scores(splines(smooth=False, log_tails=False, term_penalty=0.7))
        members["hazard_on_bagged_splines"] = _hazard(BaggedSplines(pooled=pooled, **_BOLD))
    return members


def _hazard(regressor: Learner) -> Learner:
    classifier = Boosting(True, learning_rate=0.3, max_trees=60)
    return BinnedHazardDensity(classifier, regressor, n_bins="auto", max_rows="auto")


def _extra_trees(binary: bool) -> Learner:
    from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor  # slow to import

    model = ExtraTreesClassifier if binary else ExtraTreesRegressor
    # The limit on leaves keeps a fit to a long table small.
    return model(min_samples_leaf=10 if binary else 3, max_features=0.6, max_leaf_nodes=512)


class ByArm(BaseEstimator):
    """The last ``pooled`` columns of X give the arm. Predictions are for one arm at a time."""

    def __init__(self, estimator: Learner, pooled: int = 1) -> None:
        self.estimator = estimator
        self.pooled = pooled

    def fit(
        self, X: Array, y: Array, sample_weight: Array | None = None, groups: Array | None = None
    ) -> Self:
        self.estimators_, arms = {}, treatment_of(X, self.pooled)
        for arm in np.unique(arms):
            rows = np.flatnonzero(arms == arm)
            part = (
                X[rows, : -self.pooled],
                y[rows],
                subset(sample_weight, rows),
                subset(groups, rows),
            )
            self.estimators_[arm] = fit_learner(clone(self.estimator), *part)
        return self

    def predict(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict(X[:, : -self.pooled]))

    @available_if(lambda self: hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict_proba(X[:, : -self.pooled]))

    def _model(self, X: Array) -> Learner:
        [arm] = np.unique(treatment_of(X, self.pooled))
        return self.estimators_[arm]


class DensityByArm(DensityMixin, ByArm):
    def _distribution(self, X: Array) -> Distribution:
        return self._model(X)._distribution(X[:, : -self.pooled])
