"""A treatment that is an amount. Its arms are policies, each of which gives every row a dose."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.inputs._design import Design, Propensity
from sktmle.inputs._fingerprints import RowIdentity
from sktmle.inputs._outcome_text import as_numeric
from sktmle.inputs._treatment import MAX_LEVELS, Levels
from sktmle.inputs._vectors import as_amounts, as_numbers

_DIGITS = 12  # to which a moved dose is rounded, so that 0.1 + 0.2 lands on the rows with 0.3
# A gap is so many times as wide as the next ten steps between doses, which has a chance of one in a
# million where their density is level. It has a fair number of rows on each side, unlike a tail's.
_GAP_WIDTH, _GAP_STEPS, FEWEST_NEAR_DOSE = 3, 10, 20


@dataclass(frozen=True)
class Policy:
    """Each dose is scaled and shifted, unless that would take it outside the limits."""

    label: Hashable
    shift: float = 0.0
    scale: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)

    def moves(self, dose: Array) -> Array:
        moved = _rounded(dose * self.scale + self.shift)
        return np.asarray((moved >= self.limits[0]) & (moved <= self.limits[1]) & (moved != dose))

    def source(self, dose: Array) -> Array:
        """The dose that would be moved to this one."""
        return np.asarray((dose - self.shift) / self.scale)

    def doses(self, design: "DoseDesign") -> Array:
        dose = design.dose
        return np.where(self.moves(dose), _rounded(dose * self.scale + self.shift), dose)

    def __str__(self) -> str:
        return f"scale={self.scale:g}" if self.scale != 1 else f"shift={self.shift:g}"


class Redrawn(Policy):
    """Each row gets the dose of a random row, so that dose and X are independent."""

    def doses(self, design: "DoseDesign") -> Array:
        rng, weight = np.random.default_rng(0), design.sample_weight
        if weight is None:
            return rng.permutation(design.dose)
        return rng.choice(design.dose, len(design), p=weight / weight.sum())

    def moves(self, dose: Array) -> Array:
        return np.ones(np.shape(dose), dtype=bool)

    def __str__(self) -> str:
        return "the curve"


def _rounded(values: Array) -> Array:
    size = np.abs(values).max(initial=0) or 1.0
    return np.asarray(np.round(values, _DIGITS - 1 - int(np.floor(np.log10(size)))))


def _as_typed(dose: Array) -> Array:
    """Doses that were ever held in single precision, such as 9.99, would miss their limits."""
    values, rows = np.unique(dose, return_inverse=True)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if (single != values).any() or not (values % 1).any():
        return dose
    return np.asarray(single.astype(str).astype(float)[rows])


def read_policies(shift: Vector, scale: Vector, limits: Vector) -> tuple[Policy, ...]:
    """Today's doses, and then each change."""
    if (shift is None) == (scale is None):
        raise ValueError(
            "Give either shift, to add to each dose, or scale, to multiply it by. For example, "
            "scale=0.9 cuts every price by a tenth."
        )
    name, given, today = ("scale", scale, 1.0) if shift is None else ("shift", shift, 0.0)
    amounts = as_amounts(given)
    is_valid = np.isfinite(amounts) & (amounts != today) & (amounts > (0 if today else -np.inf))
    if not (is_valid.all() and 0 < len(set(amounts)) == len(amounts) < MAX_LEVELS):
        raise ValueError(
            f"{name} must be a {'positive ' if today else ''}number other than {today:g}, or up "
            f"to {MAX_LEVELS - 1} distinct ones; got {given!r}. To give all rows one dose, such as "
            "0, use DoseResponse."
        )
    ends = np.array([-np.inf, np.inf])
    if limits is not None:
        is_pair = np.ndim(limits) == 1 and len(limits) == 2
        pairs = zip(limits, ends, strict=True) if is_pair else ()
        ends = as_amounts([end if own is None else own for own, end in pairs])
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"limits must be (lowest, highest), either may be None; got {limits!r}.")
    changes = ({name: amount} for amount in amounts.tolist())
    bounds = float(ends[0]), float(ends[1])
    return Policy(today), *(Policy(one[name], limits=bounds, **one) for one in changes)


@dataclass(frozen=True, kw_only=True)
class DoseDesign(Design):
    """Every row shows its outcome for every policy, and is weighted by a ratio of densities.

    The propensity's values hold that ratio. For each policy but the first, they have a column at
    the rows' own doses, and then one at their new doses.
    """

    dose: Array
    policies: tuple[Policy, ...]

    @classmethod
    def of(
        cls, design: Design, column: pd.Series, policies: tuple[Policy, ...], is_fitting: bool
    ) -> "DoseDesign":
        dose = _rounded(_as_typed(as_numbers(as_numeric(column, "T"), "T")))
        if is_fitting and (count := len(np.unique(dose[design.weighted_rows]))) < 3:
            raise ValueError(
                f"T has only {count} distinct values, and a dose needs at least 3. To compare "
                "levels, use AverageTreatmentEffect."
            )
        parts = {field.name: getattr(design, field.name) for field in fields(design)}
        found = cls(**parts, dose=dose, policies=policies)
        for policy in policies[1:] if is_fitting else ():
            if np.array_equal(policy.doses(found), dose):
                raise ValueError(
                    f"{policy} moves no dose, as T runs from {dose.min():g} to {dose.max():g} and "
                    f"limits is {policy.limits}."
                )
        return found

    @cached_property
    def ranges(self) -> Array:
        """The ends of each run of doses that has no gap. A heap at zero may be a run of its own."""
        values, counts = np.unique(self.dose[self.weighted_rows], return_counts=True)
        padded = np.pad(values, _GAP_STEPS, constant_values=(-np.inf, np.inf))
        spans = padded[_GAP_STEPS:] - padded[:-_GAP_STEPS]
        beside, below = (
            np.minimum(spans[: len(values) - 1], spans[1 + _GAP_STEPS :]),
            counts.cumsum(),
        )
        is_gap = np.diff(values) > _GAP_WIDTH * beside
        is_gap &= np.minimum(below, below[-1] - below)[:-1] >= FEWEST_NEAR_DOSE
        return np.column_stack([values[np.r_[True, is_gap]], values[np.r_[is_gap, True]]])

    def is_in_range(self, dose: Array, margins: Array | float = 0.0) -> Array:
        low, high = (self.ranges + margins).T
        return np.asarray(((low <= dose[:, None]) & (dose[:, None] <= high)).any(axis=1))

    def ratios(self, level: int) -> Array:
        """A policy's, with a row for the rows' own doses and one for their new doses."""
        return np.asarray(cast(Propensity, self.propensity).values.T[2 * level - 2 : 2 * level])

    @property
    def chances(self) -> Array:
        """The inverse of each weight, as for levels. It can pass 1."""
        own = cast(Propensity, self.propensity).values.T[::2]
        return np.vstack([np.ones(len(self)), 1 / np.maximum(own, 1e-12)])

    @cached_property
    def indicators(self) -> Array:
        return np.ones((len(self.levels), len(self)), dtype=bool)

    @cached_property
    def identity(self) -> RowIdentity:
        vectors = {"T": self.dose, "groups": self.groups}
        return RowIdentity.of(vectors, self.weight, self.fingerprint)

    @cached_property
    def sizes_in_words(self) -> str:
        dose = self.dose[self.weighted_rows]
        clusters = "" if self.groups is None else f" They lie in {self.units.count:,} clusters."
        span = f"{self.name} runs from {dose.min():g} to {dose.max():g}"
        moves = [
            f" {policy} moves {np.average(policy.moves(self.dose), weights=self.weight):.0%} of "
            f"them, within the limits {policy.limits}."
            for policy in self.policies[1:]
            if np.isfinite(policy.limits).any()
        ]
        return f"In the {len(dose):,} rows, {span}.{''.join(moves)}{clusters}"

    def arm_name(self, arm: int) -> str:
        return str(self.policies[arm]) if arm else "unchanged"

    def is_assigned_as(self, other: Design) -> bool:
        is_like = isinstance(other, DoseDesign) and self.policies == other.policies
        return is_like and np.array_equal(self.dose, cast(DoseDesign, other).dose)

    def take(self, rows: Array, X: Table = None) -> Design:
        return replace(cast(DoseDesign, super().take(rows, X)), dose=self.dose[rows])


def policy_levels(policies: tuple[Policy, ...]) -> tuple[Levels, tuple[int, ...]]:
    """The levels, and those that are arms. A curve is not compared with today's doses."""
    labels, is_curve = tuple(policy.label for policy in policies), isinstance(policies[1], Redrawn)
    return Levels(labels, treated=None), tuple(range(is_curve, len(labels)))
