"""What the learner arguments mean for an outcome, and how many rows the learners train on."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
from sklearn.dummy import DummyClassifier, DummyRegressor

from sktmle._typing import Array, Table, Vector
from sktmle.estimands import Estimand
from sktmle.inputs import (
    CensoredOutcome,
    Design,
    DoseDesign,
    Outcome,
    check_count,
    check_option,
    take,
)
from sktmle.learners.densities import LocationScaleDensity
from sktmle.learners.engine import Runner
from sktmle.learners.stacking import Classification, Density, Kind
from sktmle.nuisance import (
    DoseLearners,
    Learners,
    SurvivalLearners,
    as_density_learner,
    as_dose_learner,
    as_hazard_learner,
    as_outcome_learner,
    as_probability_learner,
    as_propensity_learner,
    is_preset,
)
from sktmle.partitions import Partitioned, RowOrder, read_dask

TrainSize: TypeAlias = int | str | None

# 200 MB of doubles. On its way to the workers the sample is held about five times over, and twice
# as many cells took the client to 2.9 GB. It is fixed, so that any cluster gives the same result.
_DASK_CELLS, _DASK_ROWS = 25_000_000, (10_000, 1_000_000)
# With a known propensity the outcome model cannot bias the effect. It only narrows the interval,
# and "fast" has next to nothing more to learn from further rows.
_TRIAL_ROWS = 200_000
_FEWEST_ROWS = 100  # to train on, so that each fold has some rows of each arm


def choose_learners(outcome: Outcome, estimand: Estimand, options: Mapping[str, Any]) -> Learners:
    """From an estimator's parameters. Those that it lacks have no part in its target."""
    design, functional = outcome.design, estimand.functional
    if is_dose := isinstance(design, DoseDesign):
        propensity = as_dose_learner(options["dose_learner"])
    else:
        propensity = as_propensity_learner(options.get("propensity_learner"), design)
    check_option(pool_arms := options.get("pool_arms", False), "pool_arms", ["auto", True, False])
    adjust = options.get("adjust_for_propensity", False)
    check_option(adjust, "adjust_for_propensity", [False, True])
    if adjust and propensity is None:
        raise ValueError(
            "adjust_for_propensity needs a model of the propensity for new rows, so it cannot be "
            "combined with propensity=. Add the known propensity to X as a column."
        )
    runner = Runner(options.get("n_jobs"), options.get("verbose", 0))
    if isinstance(outcome, CensoredOutcome):
        return SurvivalLearners(
            propensity=propensity,
            missingness=None,
            outcome=as_hazard_learner(options["hazard_learner"], "hazard_learner"),
            censoring=as_hazard_learner(options["censoring_learner"], "censoring_learner"),
            kind=Classification(),
            arms=design.arms,
            pool_arms=pool_arms,
            runner=runner,
        )
    if functional.needs_density:
        learner = as_density_learner(options.get("density_learner"))
        kind: Kind = Density.of(outcome.y[outcome.observed], len(outcome))
    else:
        learner, kind = as_outcome_learner(options.get("outcome_learner"), outcome.is_binary)
    missingness = options.get("missingness_learner")
    if missingness is None and is_preset(learner) and learner._preset == "linear":
        missingness = "linear"  # the default would take far longer than all the rest
    learners = (DoseLearners if is_dose else Learners)(
        propensity=propensity,
        missingness=as_probability_learner(missingness, "missingness_learner"),
        outcome=learner,
        kind=kind,
        arms=design.arms,
        pool_arms=pool_arms,
        sees_propensity=adjust,
        needs_tails=functional.needs_tails,
        runner=runner,
    )
    if design.uptake is not None:
        return replace(learners, denominator=_of_uptake(learners, design, options))
    if not functional.needs_density or learners.pooled or outcome.has_missing:
        return learners
    own = estimand.population.own_level(design)  # a population of one level shows its outcomes
    return replace(learners, arms=tuple(arm for arm in design.arms if arm != own))


def _of_uptake(learners: Learners, design: Design, options: Mapping[str, Any]) -> Learners:
    learner = options["uptake_learner"]
    if learner is None and isinstance(options["outcome_learner"], str):
        learner = options["outcome_learner"]
    learner, kind = as_outcome_learner(learner, binary=True, name="uptake_learner")
    # An arm whose uptake is constant needs no model, and a pooled one would blur it.
    uptake = cast(Array, design.uptake)
    varies = all(np.ptp(uptake[rows]) for rows in design.rows_by_level)
    pool_arms = learners.pool_arms if varies else False
    return replace(learners, outcome=learner, kind=kind, pool_arms=pool_arms, role="uptake")


def without_covariates(
    options: Mapping[str, Any], design: Design, estimand: Estimand
) -> dict[str, Any]:
    """The parameters for X=None. Each model is then an arm's own average, and needs no folds."""
    if isinstance(design, DoseDesign):  # whose models still have the dose to learn from
        return dict(options)
    propensity = options["propensity_learner"]
    is_known = design.propensity is not None or isinstance(propensity, Real | Mapping)
    return dict(options) | {
        "propensity_learner": propensity if is_known else DummyClassifier(),
        "missingness_learner": DummyClassifier(),
        "outcome_learner": "linear",
        "uptake_learner": "linear",
        "density_learner": LocationScaleDensity(
            DummyRegressor(), outcome_transform="normal_scores"
        ),
        "pool_arms": len(design.arms) > 1 and not estimand.functional.needs_density,
        "cross_fit": False,
        "n_repeats": 1,
        "max_train_size": None,
    }


def train_size(
    setting: TrainSize, outcome: Outcome, learners: Learners, needs_all: str | None
) -> int | None:
    """The most rows that the learners get, or None if that is all of them.

    ``needs_all`` names any option that cannot do with a sample.
    """
    limit = row_limit(setting, X := outcome.design.X)
    if needs_all and X is not None and len(outcome) > limit:
        raise too_many_rows(needs_all, X, limit)
    if setting == "auto" and not needs_all and learners.is_fast_trial(outcome):
        limit = min(limit, _TRIAL_ROWS)
    return int(limit) if len(outcome) > limit else None


def row_limit(setting: TrainSize, X: Table) -> float:
    """The most rows of this table that may be held in one place."""
    if isinstance(setting, str) and setting == "auto":
        is_dask = isinstance(X, Partitioned)
        return int(np.clip(_DASK_CELLS // X.shape[1], *_DASK_ROWS)) if is_dask else np.inf
    if setting is None:
        return np.inf
    return check_count(setting, "max_train_size, if not 'auto' or None,", _FEWEST_ROWS)


def read_inputs(
    setting: TrainSize, X: Table, **vectors: Vector
) -> tuple[Table, list[Vector], RowOrder]:
    """The arguments in memory, except for a Dask table with too many rows to train on."""
    X, found, order = read_dask(X, **vectors)
    if isinstance(X, Partitioned) and X.shape[0] <= row_limit(setting, X):
        X = take(X, np.arange(X.shape[0]))
    return X, found, order


def too_many_rows(wanted: str, X: Table, limit: float) -> ValueError:
    way_out = (
        ", which brings the whole Dask table into memory" if isinstance(X, Partitioned) else ""
    )
    return ValueError(
        f"{wanted} needs all {X.shape[0]:,} rows of X in one place, and max_train_size allows "
        f"{limit:,.0f}. Do without it, or set max_train_size=None{way_out}."
    )
