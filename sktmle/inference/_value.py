"""A value: one estimate from one split of the data, with all that its interval will need.

Functionals give values, and contrasts take values and give one, so they nest to any depth.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from sktmle._typing import Array
from sktmle.inference._allowances import Allowances, beyond_chance, few_rows_factor
from sktmle.inference._intervals import Shape
from sktmle.inference._skewness import PowerSums, Skew
from sktmle.inference._units import Shares, Units
from sktmle.targeting import Curve, rowwise


@dataclass(frozen=True)
class ArmTerm:
    """What a value owes to the residuals of one arm."""

    shares: Shares
    allowances: Allowances = field(default_factory=Allowances)
    # The weighted residuals, scaled to length 1. Only their correlations are used.
    residuals: Array | None = None

    @classmethod
    def of(cls, shares: Shares, allowances: Allowances, weight: Array, residual: Array) -> Self:
        weighted = rowwise(lambda r, w: r * np.sqrt(w), residual, weight)
        return cls(shares, allowances, _direction(weighted))

    def times(self, factor: float) -> "ArmTerm":
        """The term of the value times this factor."""
        residuals = self.residuals
        if residuals is not None and factor < 0:
            residuals = -residuals
        return ArmTerm(self.shares, self.allowances.times(factor), residuals)


@dataclass(frozen=True)
class Crossing:
    """Where a distribution function meets a level, with its influence values and error there."""

    curve: Curve
    level: float
    influence: Array
    error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Value:
    estimate: float
    influence: Array  # for the rows of ``units``; NaN if the method has none
    units: Units
    terms: Mapping[Hashable, ArmTerm]  # by the label of the arm
    draws: Array | None = None  # of the bootstrap
    log_scale: bool = False  # of the influence values, the draws and the interval
    limits: tuple[float, float] = (-np.inf, np.inf)
    shape: Shape | None = None  # of an interval that is not Wald's
    skew: Skew | None = None  # if more is known of it than its influence values show
    crossing: Crossing | None = None  # of an arm's quantile, from which contrasts get a shape
    root: "Value | None" = None  # of a variance, whose interval is the square of its root's
    arms: "tuple[Value, ...]" = ()  # of a contrast: the control's value and the other's
    test: float | None = None  # the statistic of a one-sided test of its own
    is_plain: bool = False  # as in the papers, it gets no allowances
    is_probability: bool = False
    is_discrete: bool = False  # it can take only some values
    is_constant: bool = False  # its outcomes never vary, so there is no error to report
    is_fragile: bool = False  # it rests on too few rows or events
    converged: bool = True
    n_iter: int = 0

    @classmethod
    def unknown(cls, units: Units, arm: Hashable = None) -> Self:
        """What stands in for a value that could not be estimated."""
        count = int(units.weighted.sum())
        shares, influence = np.full(count, 1 / max(count, 1)), np.broadcast_to(np.nan, units.n_rows)
        terms = {arm: ArmTerm(Shares(shares, shares))}
        return cls(estimate=np.nan, influence=influence, units=units, terms=terms)

    @property
    def has_influence(self) -> bool:
        return not np.isnan(self.influence[0])

    @property
    def centre(self) -> float:
        """The estimate on the scale of its interval."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.log(self.estimate)) if self.log_scale else self.estimate

    @property
    def leverage(self) -> Array:
        """Each unit's largest in any arm."""
        return reduce(np.maximum, [term.shares.leverage for term in self.terms.values()])

    @property
    def allowances(self) -> Allowances:
        return Allowances.total(term.allowances for term in self.terms.values())

    @property
    def freedom(self) -> float:
        """Student's degrees of freedom."""
        if self.is_plain:
            return np.inf if self.units.clusters is None else self.units.count - 1
        return self.units.freedom([term.shares for term in self.terms.values()])

    @property
    def expected_events(self) -> float:
        """How many rare events its smallest arm should hold, at the rate of all its arms.

        For any outcome, that is the arm's size over the squared third absolute moment of the
        standardised residuals. The error of a normal approximation goes with its inverse root.
        """
        arms = [term.shares.of_units > 0 for term in self.terms.values()]
        sums = np.abs(np.nan_to_num(self.units.sums(self.influence)))
        sizes = np.concatenate([sums[own] * own.sum() for own in arms])
        smallest = float(min(own.sum() for own in arms))
        if not sizes.any():
            return 0.0 if self.is_fragile else smallest
        sizes /= sizes.max()
        return float(smallest * np.mean(sizes**2) ** 3 / np.mean(sizes**3) ** 2)

    def measured_skew(self, signs: Sequence[float] = (), lenders: "Sequence[Value]" = ()) -> Skew:
        """``signs`` has that of each arm's part in it. Without them, each arm's skewness tells.

        ``lenders`` are the values of other arms, whose residuals may be like its own.
        """
        totals = self.units.totals(self.influence)
        if self.is_plain or not 0 < (error := np.linalg.norm(totals)) < np.inf:
            return Skew()
        shares = [term.shares for term in self.terms.values()]
        arms = [PowerSums.of(totals / error, own) for own in shares]
        if sum(arm.squares for arm in arms) > 1 + 1e-6:  # clusters lie in several arms
            return Skew(own=beyond_chance(*(np.sum((totals / error) ** k) for k in (3, 6))))
        others = [
            PowerSums.of(other.units.totals(other.influence) / error, term.shares)
            for other in lenders
            for term in other.terms.values()
            if other.has_influence
        ]
        return Skew.of(arms, signs or [float(np.copysign(1, arm.cubes)) for arm in arms], others)

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """The standard error after each of the steps 1 to 6 that ``infer`` lists."""
        units, totals = self.units, self.units.totals(self.influence)
        total = totals @ totals * units.count / (units.count - 1)
        by_row = total if units.clusters is None else units.unclustered.variance(self.influence)
        steps = {"influence": by_row, "clusters": total}
        if self.draws is not None:
            with np.errstate(invalid="ignore"):
                total = float(np.var(self.draws, ddof=1))
        steps |= dict.fromkeys(["bootstrap", "few_rows", "overlap", "remainder"], total)
        if not self.is_plain:
            added, leverage = self.allowances, self.leverage
            steps["few_rows"] *= few_rows_factor(totals, leverage, units.count, added.unsampled)
            # Both speak for the rows of large weight, so the larger stands and they do not add.
            steps["overlap"] = np.maximum(steps["few_rows"], total + added.overlap)
            steps["remainder"] = steps["overlap"] + added.remainder
        return {name: np.sqrt(variance) for name, variance in steps.items()}

    @property
    def stderr(self) -> float:
        """Wald's, with all its allowances."""
        return self.standard_errors["remainder"]

    def stderr_of(
        self, influence: Array, allowances: Allowances | None = None, draws: Array | None = None
    ) -> float:
        """That of another estimate which rests on the same arms."""
        first, *others = (term.shares for term in self.terms.values())
        terms = [ArmTerm(first, allowances or Allowances()), *map(ArmTerm, others)]
        return replace(self, influence=influence, terms=dict(enumerate(terms)), draws=draws).stderr

    def influence_on(self, units: Units) -> Array:
        """The influence values for the rows of these units: its own, or those of all rows."""
        if self.units.parent is None or units is self.units:
            return self.influence
        return self.units.on_all_rows(self.influence * (units.n_rows / self.units.n_rows))

    @property
    def bootstrap_stretch(self) -> float:
        """The bootstrap's standard error over the analytic one."""
        if self.draws is None:
            return 1.0
        return error_ratio(self.stderr, replace(self, draws=None).stderr)

    def times(self, factor: float) -> "Value":
        """The same estimate with its error times this factor, on the estimate's own scale."""
        draws = self.draws
        return replace(
            self,
            influence=factor * self.influence,
            terms={arm: term.times(factor) for arm, term in self.terms.items()},
            draws=None if draws is None else self.estimate + factor * (draws - self.centre),
            log_scale=False,
            shape=None,
            skew=None,
        )

    def linearised(self) -> "Value":
        """As the delta method takes it: on its own scale, and as wide as its interval is."""
        if self.shape is None and not self.log_scale:
            return self
        factor = self.estimate if self.log_scale else 1.0
        if self.shape is not None and (stderr := self.stderr) > 0:
            factor *= self.shape.resolve(stderr, self.bootstrap_stretch)[1] / stderr
        return self.times(factor)

    def bare(self) -> "Value":
        """With no more than its correlation with other values needs."""
        terms = {arm: ArmTerm(term.shares, term.allowances) for arm, term in self.terms.items()}
        return replace(self, terms=terms, arms=())

    def without_draws(self) -> "Value":
        """With influence values that are as wide as the draws were."""
        value = self.linearised()
        steps = value.standard_errors
        ratio = error_ratio(steps["bootstrap"], steps["clusters"])
        return replace(value, influence=ratio * value.influence, draws=None)


def combine(
    values: Sequence[Value], estimate: float, gradient: Iterable[float], log_scale: bool = False
) -> Value:
    """The delta method, for a function of the values with this gradient, or that of its log."""
    values = [value.linearised() for value in values]
    is_local = all(value.units is values[0].units for value in values)
    units = values[0].units if is_local else values[0].units.whole
    pairs = list(zip(values, gradient, strict=True))
    influence = np.zeros(units.n_rows)
    for value, slope in pairs:
        influence += slope * value.influence_on(units)
    terms = {}
    for arm in dict.fromkeys(arm for value in values for arm in value.terms):
        parts = [(value, slope) for value, slope in pairs if arm in value.terms]
        terms[arm] = _combined_term(arm, parts, is_local)
    is_constant = all(value.is_constant for value in values)
    found = Value(
        estimate=estimate,
        influence=influence,
        units=units,
        terms=terms,
        log_scale=log_scale,
        is_plain=all(value.is_plain for value in values),
        is_constant=is_constant,
        is_fragile=is_constant or any(value.is_fragile for value in values),
        converged=all(value.converged for value in values),
        n_iter=max(value.n_iter for value in values),
    )
    moves = [slope * (v.draws - v.estimate) for v, slope in pairs if v.draws is not None]
    return (
        replace(found, draws=found.centre + np.sum(moves, axis=0))
        if len(moves) == len(pairs)
        else found
    )


def _combined_term(arm: Hashable, parts: list[tuple[Value, float]], is_local: bool) -> ArmTerm:
    """Values that share an arm's rows have correlated residuals, whose allowances can cancel."""
    if len(parts) == 1 and is_local:
        return parts[0][0].terms[arm].times(parts[0][1])
    errors: Any = 0.0  # by row: the three allowances, as standard deviations, and the residuals
    shares: Any = 0.0
    apart = np.zeros(3)  # the allowances of terms that have no residuals
    for value, slope in parts:
        term, units = value.terms[arm].times(slope), value.units
        added = term.allowances
        # A value with no usable error still brings its rows.
        size = abs(slope) * float(np.linalg.norm(value.influence)) / units.n_rows
        size = size if 0 < size < np.inf else 1e-100
        sizes = np.sqrt([added.unsampled, added.overlap, added.bias**2, size**2])
        if term.residuals is None:
            apart += sizes[:3]
        else:
            own = term.residuals if is_local else units.on_all_rows(term.residuals)
            errors = errors + np.outer(sizes, own)
        spread = [term.shares.of_units, term.shares.leverage]
        shares = shares + size * np.array(
            spread if is_local else [*map(units.on_all_units, spread)]
        )
    residuals = None
    if np.ndim(errors):
        apart, residuals = apart + np.linalg.norm(errors[:3], axis=1), _direction(errors[3])
    allowances = Allowances(apart[0] ** 2, apart[1] ** 2, apart[2])
    return ArmTerm(Shares(*(shares / shares[0].sum())), allowances, residuals)


def _direction(values: Array) -> Array | None:
    length = np.linalg.norm(values)
    if not 0 < length < np.inf:
        return None
    return np.asarray(np.multiply(values, 1 / length, out=np.empty(len(values), np.float32)))


def error_ratio(new: float, old: float) -> float:
    """1 where there is no error to scale."""
    return float(new / old) if old > 0 and np.isfinite(new) else 1.0
