"""The effect among compliers: that of an instrument on Y, over that on the uptake of T."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks import Concern
from sktmle.estimands._estimand import Estimand
from sktmle.estimands._functionals import Solution
from sktmle.estimands._ratio import MeanRatio
from sktmle.exceptions import DataWarning
from sktmle.inference import Value
from sktmle.inputs import Design, Outcome
from sktmle.methods import Method, Problem
from sktmle.results import Contrast, Difference, quotient

PARTS = "offer_effect", "complier_share"


@dataclass(frozen=True)
class Compliers(Estimand):
    """The arms are the instrument's. Each has two values: its means of Y and of the uptake."""

    functional: MeanRatio
    shows_parts: bool = False  # the two effects, in place of their ratio

    @property
    def why_unbounded(self) -> str:
        return "the instrument is so weak that the share of compliers could be zero"

    def solve(self, problem: Problem, draws: Array | None = None) -> Solution:
        uptake = cast(Outcome, problem.outcome.denominator)
        problems = problem, replace(problem, outcome=uptake, overlap=problem.overlap.of(uptake.y))
        means = self.functional.above, self.functional.below
        offer, share = (
            Estimand(mean, Difference(), self.population).solve(
                own, None if draws is None else draws[..., [k]]
            )
            for k, (mean, own) in enumerate(zip(means, problems, strict=True))
        )
        # An arm in which nobody or everybody takes T is a matter of design, and is no concern.
        values = [offer.values[0], replace(share.values[0], is_fragile=False, is_constant=False)]
        return replace(
            offer,
            concerns=[*offer.concerns, *_reversed(values[1], problem.design)],
            values=values if self.shows_parts else [_ratio(*values)],
            arm_estimates=np.hstack([offer.arm_estimates, share.arm_estimates]),
        )

    def columns(self, solutions: Sequence[Solution]) -> dict[str, Array]:
        arms = np.array([solution.arm_estimates for solution in solutions])
        effects = np.median(arms[..., 1, :] - arms[..., 0, :], axis=0).reshape(-1, 2)
        return {} if self.shows_parts else dict(zip(PARTS, effects.T, strict=True))

    def check(self, outcome: Outcome, method: Method) -> None:
        if method._name not in ("tmle", "aipw"):
            raise ValueError(
                f"method={method._name!r} is not defined for ComplierEffect. Use 'tmle' or 'aipw'."
            )
        if outcome.has_missing:
            raise ValueError(
                f"Y is NaN in {outcome.missing.sum()} rows, and ComplierEffect does not support "
                "missing outcomes. Fill or drop those rows."
            )
        super().check(outcome, method)

    def with_contrast(self, contrast: Contrast) -> Estimand:
        if not isinstance(contrast, Difference):
            raise ValueError(
                "ComplierEffect has no arms(). parts() gives the effect of the offer and the share "
                "of compliers."
            )
        return self

    def resampled(self, design: Design, draws: Array) -> Array:
        offer, share = (draws[:, 1] - draws[:, 0]).T
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(offer / share)[:, None]

    def index(self, design: Design) -> pd.Index:
        return pd.Index(PARTS if self.shows_parts else ["complier_effect"], name="parameter")

    def label(self, outcome: Outcome) -> str:
        return "Estimate" if self.shows_parts else f"Compliers' effect on {outcome.name}"

    def question(self, outcome: Outcome, population: str) -> str:
        design, value = outcome.design, self.functional.above.describe(outcome)
        return (
            f"By how much does {design.uptake_name} change {value}, among the rows whose "
            f"{design.uptake_name} follows {design.name}?"
        )


def _ratio(offer: Value, share: Value) -> Value:
    return replace(quotient(offer, share), is_constant=offer.is_constant)


def _reversed(share: Value, design: Design) -> list[Concern]:
    if not share.estimate < -3 * share.stderr:
        return []
    message = (
        f"The rows that {design.name} marks take {design.uptake_name} less often, so it seems to "
        "mark those with no offer. The compliers' effect is the same either way, but the offer's "
        "effect and the share of compliers have the wrong sign."
    )
    return [(DataWarning, message)]
