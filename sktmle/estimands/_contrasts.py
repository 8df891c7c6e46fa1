"""The ways of comparing an arm with the control."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import logit

from sktmle._typing import Array
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_option


class Contrast(ABC):
    """Its functions take ``arms``, which holds the control's values and then the other's."""

    name: ClassVar[str]
    domain: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the arms' values
    of_probabilities: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # its range for those
    null: ClassVar[float | None] = 0.0  # its value if there is no effect
    log_scale: ClassVar[bool] = False
    has_pole: ClassVar[bool] = False  # it is unbounded as the control's value nears zero

    def compared(self, sample: Sample) -> list[tuple[int, ...]]:
        """The levels behind each estimate."""
        control = sample.levels.control
        return [(control, level) for level in sample.arms if level != control]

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


class Itself(Contrast):
    """No comparison: each arm stands for itself."""

    name, of_probabilities, null = "mean", (0.0, 1.0), None

    def compared(self, sample: Sample) -> list[tuple[int, ...]]:
        return [(level,) for level in sample.arms]

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.ones(1)


class Difference(Contrast):
    name, of_probabilities = "difference", (-1.0, 1.0)

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] - arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.array([-1.0, 1.0])


class Ratio(Contrast):
    name, domain, null, log_scale = "ratio", (0.0, np.inf), 1.0, True

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] / arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-1, 1] / np.maximum(arms, 0))

    def scaled(self, arms: Array) -> Array:
        return np.asarray(np.log(arms[1]) - np.log(arms[0]))


class OddsRatio(Contrast):
    name, domain, null, log_scale = "odds_ratio", (0.0, 1.0), 1.0, True

    def value(self, arms: Array) -> Array:
        return np.asarray(arms[1] * (1 - arms[0]) / (arms[0] * (1 - arms[1])))

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-1, 1] / np.maximum(arms * (1 - arms), 0))

    def scaled(self, arms: Array) -> Array:
        return np.asarray(logit(arms[1]) - logit(arms[0]))


class Lift(Contrast):
    name, of_probabilities, has_pole = "lift", (-1.0, np.inf), True

    def value(self, arms: Array) -> Array:
        return np.asarray((arms[1] - arms[0]) / arms[0])

    def gradient(self, arms: Array) -> Array:
        return np.asarray([-arms[1] / arms[0], 1] / arms[0])

    def scaled(self, arms: Array) -> Array:
        low, high = arms[0].min(axis=-1, keepdims=True), arms[0].max(axis=-1, keepdims=True)
        return np.where((low < 0) & (high >= 0), np.nan, self.value(arms))


def as_contrast(name: str) -> Contrast:
    known = {contrast.name: contrast for contrast in (Difference(), Ratio(), OddsRatio(), Lift())}
    check_option(name, "contrast", list(known))
    return known[name]
