"""A study's design, which knows nothing of Y, and an outcome beside it.

Both start as the user's arguments. Fitting gives a copy of each for every split into folds, which
also holds the held-out predictions: the propensity in the design, and the rest in the outcome.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Prediction, Table
from sktmle.inference import Units
from sktmle.inputs._fingerprints import Fingerprint, RowIdentity, count_slopes, sketch
from sktmle.inputs._table import take
from sktmle.inputs._treatment import Levels, by_level
from sktmle.targeting import is_zero_or_one

_PROBED_ROWS = 500  # enough to give a variance within about 6%


@dataclass(frozen=True)
class Propensity:
    values: Array  # P(T = 1 | X), or rows by three or more levels
    is_known: bool = False  # the user gave it as the true chance
    is_balanced: bool = False  # it was adjusted to balance the levels of large categories
    error: Array | None = None  # levels by rows: the relative spread among a stack's members
    explained: float = 0.0  # of a dose: the share of its variance that X predicts

    def take(self, rows: Array) -> "Propensity":
        return replace(self, values=self.values[rows], error=_of_rows(self.error, rows))


@dataclass(frozen=True, kw_only=True)
class Design:
    """How the study was made. Rows go by position."""

    X: Table  # None where only predictions are given, and once fitted
    treatment: Array  # the code of each row's level
    levels: Levels
    arms: tuple[int, ...]  # the codes of the levels whose outcomes are studied
    name: str = "T"  # the user's own, if the column has one
    sample_weight: Array | None = None  # mean 1
    groups: Array | None = None
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    seed: int = 0
    splits: Sequence[tuple[Array, Array]] | None = None  # None is the papers' in-sample fit
    propensity: Propensity | None = None
    has_covariates: bool = True  # if not, the learners get one constant column for X
    uptake: Array | None = None  # if the levels are an instrument's: did the row take T?
    uptake_name: str = "T"
    unsummed: "Design | None" = None  # of groups' totals: the design of the rows themselves
    parent: "Design | None" = None  # of a subgroup: the design of all rows,
    rows: Array | None = None  # and the subgroup's positions there

    def __len__(self) -> int:
        return len(self.treatment)

    @cached_property
    def weight(self) -> Array:
        return np.ones(len(self)) if self.sample_weight is None else self.sample_weight

    @cached_property
    def units(self) -> Units:
        if self.parent is None or self.rows is None:
            return Units.of(self.weight, self.groups)
        return self.parent.units.within(self.rows)

    @cached_property
    def weighted_rows(self) -> Array:
        return np.flatnonzero(self.weight)

    @cached_property
    def rows_by_level(self) -> list[Array]:
        return list(map(np.flatnonzero, self.indicators))

    @cached_property
    def first_rows(self) -> Array:
        """The position of the first row with weight, in each group that has one."""
        rows = self.weighted_rows
        return rows[np.unique(cast(Array, self.groups)[rows], return_index=True)[1]]

    @cached_property
    def probe(self) -> tuple[Array, Table]:
        """The positions of some rows on which to try the models, and those rows of X."""
        places = np.linspace(0, len(self.weighted_rows) - 1, _PROBED_ROWS).astype(int)
        return (rows := self.weighted_rows[np.unique(places)]), take(self.X, rows)

    @cached_property
    def n_slopes(self) -> int:
        return count_slopes(self.X)

    def is_by_group(self, values: Array) -> bool:
        """Do all the rows of each group have one value?"""
        groups, counted = cast(Array, self.groups), self.weight > 0
        own = np.zeros(groups.max() + 1, values.dtype)
        own[groups[counted]] = values[counted]
        return not np.any(counted & (values != own[groups]))

    @property
    def chances(self) -> Array:
        """Levels by rows: the propensity of each level."""
        return by_level(cast(Propensity, self.propensity).values)

    @property
    def is_trial(self) -> bool:
        return self.propensity is not None and self.propensity.is_known

    @cached_property
    def indicators(self) -> Array:
        """Levels by rows: does the row have this level?"""
        return np.asarray(self.treatment == np.arange(len(self.levels))[:, None])

    @property
    def distinct_levels(self) -> range:
        """The levels to look at one by one. Of two, the first only mirrors the second."""
        return range(len(self.levels) == 2, len(self.levels))

    @cached_property
    def sizes_in_words(self) -> str:
        counts = np.bincount(self.treatment, self.weight > 0, len(self.levels))
        sizes = [
            f"{counts[k]:,.0f} ({self.levels.labels[k]!r})" for k in self.levels.listed(self.arms)
        ]
        clusters = "" if self.groups is None else f" They lie in {self.units.count:,} clusters."
        return f"The rows of each level of {self.name} number {', '.join(sizes)}.{clusters}"

    def count_units(self, rows: Array) -> int:
        """The number of independent units among these rows."""
        return (
            int(np.count_nonzero(rows))
            if self.groups is None
            else len(pd.unique(self.groups[rows]))
        )

    def arm_name(self, arm: int) -> str:
        if len(self.levels) > 2:
            return str(self.levels.labels[arm])
        return ("control", "treated")[arm] if len(self.arms) > 1 else "observed"

    def is_assigned_as(self, other: "Design") -> bool:
        """Would the other's predictions serve this design's arms?"""
        has_uptake = self.uptake is None or np.array_equal(self.uptake, cast(Array, other.uptake))
        is_like = type(self) is type(other) and has_uptake
        return is_like and np.array_equal(self.treatment, other.treatment)

    def counted_rows(self, most: int) -> Array:
        """The positions of the rows that have weight, or a fixed draw of this many of them."""
        rows = self.weighted_rows
        if len(rows) <= most:
            return rows
        return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))

    def take(self, rows: Array, X: Table = None) -> "Design":
        """These rows as a study of their own, with these covariates and no folds yet."""
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return replace(
            self,
            X=X,
            treatment=self.treatment[rows],
            uptake=None if self.uptake is None else self.uptake[rows],
            sample_weight=None if weight is None else weight / (weight.mean() or 1),
            groups=None if self.groups is None else self.groups[rows],
            splits=None,
            propensity=self.propensity and self.propensity.take(rows),
        )

    def shared_with(self, later: "Design", names: Iterable[str]) -> dict[str, Any]:
        """What a later design of the same rows takes over: these parts, and the look of X."""
        found = {name: getattr(self.unsummed or self, name) for name in names}
        if later.X is not None:
            return found
        fingerprint = replace(self.fingerprint, index=later.fingerprint.index)
        return found | {"fingerprint": fingerprint, "has_covariates": self.has_covariates}

    def without_covariates(self) -> "Design":
        return replace(self, X=np.zeros((len(self), 1)), has_covariates=False)

    @cached_property
    def identity(self) -> RowIdentity:
        codes = pd.factorize(self.treatment)[0]  # so that the choice of control cannot matter
        return RowIdentity.of({"T": codes, "groups": self.groups}, self.weight, self.fingerprint)


@dataclass(frozen=True, kw_only=True)
class ModelErrors:
    """What a fit here measured of its outcome model's errors. Outside predictions have none."""

    is_preset: bool
    train_size: int | None = None  # the most rows that the learners had, if not all of them
    # Levels by rows: standard deviations among a stack's members. They are rough guides, so single
    # precision will do, and one zero stands for a row of zeros.
    spread: Array | None = None
    unit: float = 1.0  # of that spread, which keeps any scale of Y within single precision
    observation_spread: Array | None = None  # relative to the chance of seeing Y
    effect_variance: float = 0.0  # the sampling variance of the conditional effect
    unstacked_effect: Array | None = None  # the conditional effect, with no stacking weights
    n_slopes: int = 0  # in a linear model of X
    # Some rows' positions, and their conditional means by level as ``predict`` would give them.
    probe: tuple[Array, Array] | None = None
    # For each pair of levels, the runs of those rows' effects that single columns of X set apart.
    runs: Array | None = None
    tempers: bool = False  # the model is flexible enough to stand in for extreme inverse weights

    def of_arm(self, level: int) -> Array | float:
        """The likely error of each of the arm's predictions."""
        return 0.0 if self.spread is None else self.unit * self.spread[level].astype(float)

    def take(self, rows: Array) -> "ModelErrors":
        spread, seen = _of_rows(self.spread, rows), _of_rows(self.observation_spread, rows)
        return replace(self, spread=spread, observation_spread=seen)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One column of Y. Any number of them can share a design."""

    design: Design
    y: Array  # NaN wherever it is not seen
    name: str = "Y"
    predictions: tuple[Prediction, ...] = ()  # by level: means, distributions or None
    observation: Sequence[Array] | None = None  # by level: the chance of seeing Y
    errors: ModelErrors | None = None
    denominator: "Outcome | None" = None  # of a ratio, whose numerator is y
    parent: "Outcome | None" = None  # of a subgroup: the outcome of all rows

    def __len__(self) -> int:
        return len(self.y)

    @property
    def whole(self) -> "Outcome":
        return self if self.parent is None else self.parent

    @cached_property
    def _gaps(self) -> Array:
        return np.asarray(np.isnan(self.y))

    @cached_property
    def observed(self) -> Array:
        """The rows whose outcome counts."""
        weight = self.design.sample_weight
        return ~self._gaps if weight is None else ~self._gaps & (weight > 0)

    @property
    def observed_values(self) -> Array:
        return self.y if self.observed.all() else self.y[self.observed]

    @property
    def observed_weight(self) -> Array | None:
        """The sampling weights of those values, if there are any."""
        weight = self.design.sample_weight
        return None if weight is None else weight[self.observed]

    @cached_property
    def missing(self) -> Array:
        """The rows of a studied arm that lack their outcome."""
        gaps, design = self._gaps, self.design
        return gaps if len(design.arms) > 1 else gaps & (design.treatment == design.arms[0])

    # What is decided about Y is decided from all rows, in a subgroup too.

    @cached_property
    def has_missing(self) -> bool:
        return bool(self.missing.any()) if self.parent is None else self.parent.has_missing

    @cached_property
    def is_binary(self) -> bool:
        if self.parent is not None:
            return self.parent.is_binary
        return is_zero_or_one(self.observed_values)

    @property
    def strata(self) -> Array:
        """The kinds of row that folds should share evenly, from 0 to 2."""
        if self.design.uptake is not None:
            return self.design.uptake
        return np.where(self.observed, self.y == 1 if self.is_binary else 0, 2)

    def columns(self) -> "dict[str, Outcome]":
        """What X must not hold a copy of, under names for a message."""
        return {"Y": self} | ({} if self.denominator is None else {"T": self.denominator})

    @cached_property
    def sorted_values(self) -> Array:
        return np.sort(self.y[self.observed]) if self.parent is None else self.parent.sorted_values

    def seen(self, arm: int) -> Array:
        return np.asarray(self.design.indicators[arm] & self.observed)

    def values_in(self, arm: int) -> Array:
        """The outcomes that are seen in an arm."""
        rows = self.design.rows_by_level[arm]
        return self.y[rows if self.observed.all() else rows[self.observed[rows]]]

    def sketches(self) -> dict[int, Array]:
        """A sketch of each arm's outcomes."""
        return {arm: sketch(self.y[self.design.rows_by_level[arm]]) for arm in self.design.arms}

    def over(self, denominator: "Outcome | None") -> "Outcome":
        """The ratio to another outcome of the same rows, if there is one."""
        if denominator is self.denominator is None:
            return self
        return replace(self, denominator=denominator and replace(denominator, design=self.design))

    def on(self, design: Design) -> "Outcome":
        other = replace(self, design=design).over(self.denominator)
        vars(other)["_gaps"] = self._gaps
        return other

    def with_design(self, **changes: Any) -> "Outcome":
        return self.on(replace(self.design, **changes))

    def unfitted(self, design: Design, rows: Array | None = None) -> "Outcome":
        """Its rows, or some of them, in this design and with no predictions."""
        y = self.y if rows is None else self.y[rows]
        denominator = self.denominator and self.denominator.unfitted(design, rows)
        return Outcome(design=design, y=y, name=self.name, denominator=denominator)

    def take(self, rows: Array) -> "Outcome":
        """These rows as a study of their own, to which nothing has been fitted."""
        return self.unfitted(self.design.take(rows, take(self.design.X, rows)), rows)

    def within(self, rows: Array) -> "Outcome":
        """A subgroup, with the predictions that were fitted to all rows."""
        return Outcome(
            design=replace(self.design.take(rows), parent=self.design, rows=rows),
            y=self.y[rows],
            name=self.name,
            predictions=tuple(None if one is None else one.take(rows) for one in self.predictions),
            observation=self.observation and [chance[rows] for chance in self.observation],
            errors=self.errors and self.errors.take(rows),
            parent=self,
        ).over(self.denominator and self.denominator.within(rows))


def _of_rows(table: Array | None, rows: Array) -> Array | None:
    """From levels by rows, where a single column stands for all rows."""
    return table if table is None or table.shape[1] == 1 else table[:, rows]
