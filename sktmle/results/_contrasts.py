"""The ways of comparing an arm with the control."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.special import logit

from sktmle._typing import Array
from sktmle.inference import Fieller, Inverted, Skew, Value, as_correlation, combine
from sktmle.inputs import Design, check_option

# Rounding to steps of half a standard error adds 4% to the variance, and finer steps are ignored.
_VISIBLE_STEP = 0.5


class Contrast(ABC):
    """A function of the control's value and another's, which gives a value in its turn.

    Its other methods take ``arms``, which holds the two estimates.
    """

    name: ClassVar[str]
    question: ClassVar[str]  # with places for the treatment and for what it acts on
    axis: ClassVar[str]  # the label of a plot, with a place for what is compared
    domain: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the arms' values
    of_probabilities: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # its range for those
    null: ClassVar[float | None] = 0.0  # its value if there is no effect
    log_scale: ClassVar[bool] = False
    has_pole: ClassVar[bool] = False  # it is unbounded as the control's value nears zero

    def __call__(self, *values: Value) -> Value:
        parts = [value.linearised() for value in values]
        arms = np.array([part.estimate for part in parts])
        with np.errstate(divide="ignore", invalid="ignore"):
            is_defined = self.is_defined(arms)
            gradient = self.gradient(arms) if is_defined else np.full(len(parts), np.nan)
            found = combine(parts, float(self.value(arms)), gradient, self.log_scale)
            # Near a pole, the draws' own spread is wild, and only their linear part is of use.
            if found.draws is not None and is_defined and not self.has_pole:
                found = replace(found, draws=self.scaled(np.array([part.draws for part in parts])))
            if parts[0].is_probability:
                low, high = self.of_probabilities
                found = replace(found, limits=(min(low, found.estimate), max(high, found.estimate)))
            if all(part.crossing and part.units is found.units for part in parts):
                found = replace(self._of_quantiles(found, parts), skew=Skew())
            elif is_defined and len(parts) == 2:
                found = replace(found, skew=_skew(found, parts, gradient))
            has_errors = found.has_influence or found.draws is not None
            if self.has_pole and is_defined and has_errors and found.shape is None:
                found = replace(found, shape=_fieller(found, parts[0]))
        return found

    def is_defined(self, arms: Array) -> bool:
        with np.errstate(divide="ignore", invalid="ignore"):
            return bool(np.isfinite(self.gradient(arms)).all())

    def _of_quantiles(self, found: Value, parts: Sequence[Value]) -> Value:
        """Where a distribution function bends or jumps, the interval comes from inverting it."""
        crossings, correlation = [part.crossing for part in parts if part.crossing], 0.0
        errors = [crossing.error for crossing in crossings]
        if len(parts) > 1 and np.prod(errors) > 0:  # the arms' allowances are independent
            shared = found.units.covariance(*(c.influence for c in crossings))[0, 1]
            shared *= 1 - 1 / found.units.count
            correlation = float(np.clip(np.nan_to_num(shared / np.prod(errors)), -1, 1))
        # The least step that matters, in CDF errors. It is finer as the arms' errors cancel.
        step = _VISIBLE_STEP * np.sqrt(1 - correlation)
        is_on_mass = any(
            crossing.curve.has_mass(part.estimate, part.estimate, step * crossing.error)
            for crossing, part in zip(crossings, parts, strict=True)
        )
        found = replace(found, is_discrete=is_on_mass or any(c.curve.is_lattice for c in crossings))
        is_straight = all(c.curve.is_straight(c.level, c.error, step * c.error) for c in crossings)
        if is_straight or not found.has_influence:
            return found
        inverses = [partial(c.curve.shifted, c.level) for c in crossings]
        shape = Inverted(found.centre, inverses, errors, correlation, is_on_mass, self.scaled)
        return replace(found, shape=shape)

    def compared(self, design: Design) -> list[tuple[int, ...]]:
        """The levels behind each estimate."""
        control = design.levels.control
        return [(control, level) for level in design.arms if level != control]

    def check(self, low: float, high: float) -> None:
        if low < self.domain[0] or high > self.domain[1]:
            needs = "0 or more" if np.isinf(self.domain[1]) else "between 0 and 1"
            raise ValueError(
                f"contrast={self.name!r} needs Y to be {needs}, and it runs from {low:g} to "
                f"{high:g}."
            )

    @abstractmethod
    def value(self, arms: Array) -> Array: ...

    @abstractmethod
    def gradient(self, arms: Array) -> Array:
        """That of the value, or of its log. Not finite where there can be no interval."""

    def scaled(self, arms: Array) -> Array:
        """The value on the scale of its interval, along the rows of a grid. NaN is unbounded."""
        return self.value(arms)


class Identity(Contrast):
    """No comparison: each arm stands for itself."""

    name, of_probabilities, null = "mean", (0.0, 1.0), None
    question, axis = "Under each level of {}, what is {}", "{}"

    def compared(self, design: Design) -> list[tuple[int, ...]]:
        return [(level,) for level in design.arms]

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.ones(1)


class Difference(Contrast):
    name, of_probabilities = "difference", (-1.0, 1.0)
    question, axis = "By how much does {} change {}", "Effect on {}"

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] - arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.array([-1.0, 1.0])


class Ratio(Contrast):
    name, domain, null, log_scale = "ratio", (0.0, np.inf), 1.0, True
    question, axis = "By what factor does {} multiply {}", "Ratio of {}"

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] / arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-1, 1] / np.maximum(arms, 0))

    def scaled(self, arms: Array) -> Array:
        return np.asarray(np.log(arms[1]) - np.log(arms[0]))


class OddsRatio(Contrast):
    name, domain, null, log_scale = "odds_ratio", (0.0, 1.0), 1.0, True
    question, axis = "By what factor does {} multiply the odds behind {}", "Odds ratio of {}"

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] * (1 - arms[0]) / (arms[0] * (1 - arms[1])))

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-1, 1] / np.maximum(arms * (1 - arms), 0))

    def scaled(self, arms: Array) -> Array:
        return np.asarray(logit(arms[1]) - logit(arms[0]))


class Lift(Contrast):
    name, of_probabilities, has_pole = "lift", (-1.0, np.inf), True
    question, axis = "By what percentage does {} change {}", "Lift in {}"

    def value(self, arms: Array) -> Array:
        return np.asarray((arms[1] - arms[0]) / arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-arms[1] / arms[0], 1] / arms[0])

    def scaled(self, arms: Array) -> Array:
        low, high = arms[0].min(axis=-1, keepdims=True), arms[0].max(axis=-1, keepdims=True)
        return np.where((low < 0) & (high >= 0), np.nan, self.value(arms))


def _skew(found: Value, parts: Sequence[Value], gradient: Array) -> Skew:
    """That of the arms' difference, in which their residuals are on one scale."""
    signs = np.sign(gradient[1]) * np.array([-1.0, 1.0])
    difference = found if np.array_equal(gradient, signs) else combine(parts, 0.0, signs)
    # Each part of a joint method's pair, or of two subgroups, may rest on both arms.
    is_by_arm = len(difference.terms) == sum(len(part.terms) for part in parts) == 2
    return difference.measured_skew(signs.tolist() if is_by_arm else ())


def quotient(above: Value, below: Value) -> Value:
    """The ratio of any two values, with an interval that holds however near zero the second is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.float64(above.estimate) / below.estimate if below.estimate else np.nan
        found = combine([above, below], float(ratio), np.array([1, -ratio]) / below.estimate)
        return replace(found, shape=_fieller(found, below)) if found.has_influence else found


def _fieller(lift: Value, control: Value) -> Fieller:
    pair = lift.influence, control.influence_on(lift.units)
    matrix = lift.units.covariance(*pair)
    draws = None if lift.draws is None else control.draws
    if lift.draws is not None:
        matrix = np.cov(lift.draws, draws)
    # The control's error is judged on the units of both arms, as the lift's is.
    error = lift.stderr_of(pair[1], control.allowances, draws) / np.abs(control.estimate)
    return Fieller(lift.estimate, error, np.sign(control.estimate) * as_correlation(matrix)[0, 1])


def as_contrast(name: str) -> Contrast:
    known = {contrast.name: contrast for contrast in (Difference(), Ratio(), OddsRatio(), Lift())}
    check_option(name, "contrast", list(known))
    return known[name]
