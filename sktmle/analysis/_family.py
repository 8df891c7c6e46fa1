"""The fits of several outcomes as one. It answers what a fit does, by asking each of them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.analysis._fit import Fit
from sktmle.exceptions import (
    Attempts,
    InferenceWarning,
    LearnerError,
    each_warning_once,
    held_messages,
)
from sktmle.inputs import Design
from sktmle.methods import Attributes, Problem
from sktmle.results import Estimates, stacked

Answer = TypeVar("Answer")


@dataclass(frozen=True, kw_only=True)
class Family:
    names: tuple[Hashable, ...]  # of the columns of Y, and then of the ratios
    n_columns: int
    fits: dict[Hashable, Fit]  # of those that could be estimated
    estimates: Estimates
    warnings: tuple[str, ...]
    lost_learners: tuple[Hashable, ...]  # the outcomes for which a learner failed

    @property
    def columns(self) -> dict[Hashable, Fit]:
        """Those that are not ratios."""
        return {name: self.fits[name] for name in self.names[: self.n_columns] if name in self.fits}

    @property
    def lead(self) -> Fit:
        """The fit that speaks for the design: of the rows themselves, and with the fewest gaps."""
        return min(
            self.columns.values(),
            key=lambda fit: (
                fit.design.unsummed is not None,
                fit.estimates._flags.get("n_missing", 0),
            ),
        )

    @property
    def untrained(self) -> bool:
        return any(fit.untrained for fit in self.fits.values())

    def trained(self) -> "Family":
        return replace(
            self, fits={k: f.trained() if f.untrained else f for k, f in self.fits.items()}
        )

    def with_table(self, X: Table) -> "Family":
        return replace(self, fits={name: fit.with_table(X) for name, fit in self.fits.items()})

    @property
    def sums_groups(self) -> bool:
        return any(fit.sums_groups for fit in self.fits.values())

    def score(self, design: Design, columns: Mapping[Hashable, pd.Series]) -> float:
        names = self.names[: self.n_columns]
        if list(columns) == list(range(len(names))) and set(columns) != set(names):
            columns = dict(zip(names, columns.values(), strict=True))  # an array goes by position
        if set(columns) != set(names):
            raise ValueError(f"Y must have the columns {list(names)}, and has {list(columns)}.")
        if self.lost_learners:  # a mean over fewer outcomes could win a search
            raise LearnerError(
                f"A learner failed for {list(self.lost_learners)}, so there is no score."
            )
        return float(np.mean([f.score(design, {k: columns[k]}) for k, f in self.columns.items()]))

    @property
    def n_effects(self) -> int:
        return self.n_columns * self.lead.n_effects

    def predictor(self) -> Callable[[Table], Array]:
        names = self.names[: self.n_columns]
        each = [self.fits[name].predictor() if name in self.fits else None for name in names]
        return partial(_side_by_side, each, self.lead.n_effects)

    def each(self, ask: Callable[[Fit], Answer]) -> dict[Hashable, Answer]:
        return for_each(self.fits, ask)

    def estimates_of(self, ask: Callable[[Fit], Estimates]) -> Estimates:
        found = Estimates._of_outcomes(dict.fromkeys(self.names) | self.each(ask))
        found._concerns = tuple(dict.fromkeys(self.warnings + held_messages()))
        return self._explained(found)

    def table_of(self, ask: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        return stacked(self.each(ask))

    def with_values(self) -> Estimates:
        known: list[Problem] = []
        found = {name: fit.with_values(known) for name, fit in self.fits.items()}
        joined = Estimates._of_outcomes(dict.fromkeys(self.names) | found)
        joined._concerns = self.warnings
        return self._explained(joined)

    def _explained(self, found: Estimates) -> Estimates:
        counts = [note for fit in self.columns.values() for note in fit.event_notes]
        found = self.lead.explain(found, is_for_all=True)
        found._notes = (*counts, *found._notes)
        return found

    @property
    def attributes(self) -> Attributes:
        """Those of the design come from the lead, and the others are listed by outcome."""
        fits, lead = self.fits.values(), self.lead.attributes
        shared = lead.keys() & {
            "levels_",
            "population_",
            "propensity_clip_",
            "quantiles_",
            "thresholds_",
        }
        found = {name: lead[name] for name in shared} | {
            "outcomes_": pd.Index(self.names, dtype=object, tupleize_cols=False).to_numpy(),
            "converged_": all(fit.attributes["converged_"] for fit in fits),
            "n_iter_": max(fit.attributes["n_iter_"] for fit in fits),
            "arm_estimates_": np.array(self._listed("arm_estimates_", np.nan)),
        }
        draws = list(map(pd.DataFrame, self._listed("bootstrap_estimates_", np.nan)))
        found["bootstrap_estimates_"] = pd.concat(draws, axis=1).to_numpy(float)
        if "point_mass_" in lead:
            found["point_mass_"] = np.concatenate(self._listed("point_mass_", False))
        return found

    def influence(self) -> Array:
        return np.hstack(self._listed("influence_", np.nan))

    def _listed(self, attribute: str, fill: Any) -> list[Array]:
        blank = np.broadcast_to(fill, self.lead.attributes[attribute].shape)
        return [self.fits[k].attributes[attribute] if k in self.fits else blank for k in self.names]

    def of_learners(self) -> Attributes:
        each = {name: fit.of_learners() for name, fit in self.columns.items()}
        found = self.lead.of_learners()
        for key in found.keys() & {"nuisances_", "missingness_learner_", "outcome_learners_"}:
            found[key] = {name: own[key] for name, own in each.items()}
        if (key := "stacking_weights_") in found:
            found[key] = stacked({name: own[key] for name, own in each.items()})
        return found


def _side_by_side(each: list[Callable[[Table], Array] | None], width: int, X: Table) -> Array:
    return np.column_stack(
        [own(X) if own else np.full((X.shape[0], width), np.nan) for own in each]
    )


def for_each(items: Mapping[Hashable, Any], ask: Callable[[Any], Answer]) -> dict[Hashable, Answer]:
    """Each outcome's answer. One that has none is left out, with a warning that says why."""
    with each_warning_once():
        attempts = Attempts(items)
        answers = attempts.each(items, lambda _, item: ask(item))
        attempts.warn(InferenceWarning)
    return answers
