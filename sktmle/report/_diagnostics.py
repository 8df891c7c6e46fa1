"""The report on whether to trust a fit."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import pandas as pd

from sktmle.analysis import Family, Fit
from sktmle.checks import (
    check_balance,
    check_influence,
    check_outcome,
    check_overlap,
    check_propensity,
    check_targeting,
    dose_overlap,
    positivity_concern,
    profile,
)
from sktmle.exceptions import merged
from sktmle.inputs import DoseDesign, Outcome
from sktmle.nuisance import Overlap, is_preset
from sktmle.results import stacked

_ROWS_SHOWN = 10  # of a long table, so that the whole fits on a few screens
_OF_OUTCOMES = "outcome_calibration", "learners", "targeting", "influential_rows", "stderr_steps"


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """What ``diagnostics()`` returns. Print it, or show it in a notebook.

    For several outcomes, the tables that depend on Y have the outcome as their first level.

    Attributes
    ----------
    concerns : list of str
        What is worrying, in words. Empty if nothing is.
    share_clipped, clip : float
        The share of the target population whose probability was raised to the bound ``clip``.
    overlap : DataFrame
        Each arm's rows, effective size, largest share of the weight, and range of propensities.
        For a dose, the shares of rows that are moved and that lack support, and the weights.
    balance : DataFrame or None
        Standardised mean differences before and after weighting. It needs X.
    propensity_calibration : DataFrame
        Predicted against observed shares of T = 1, or of each of three or more levels.
    outcome_calibration : DataFrame
        The shares of outcomes below a density's quantiles, or a mean model's accuracy. For a
        censored time, the predicted and observed risks of the rows with low and with high risks.
    learners : DataFrame or None
        Each library member's cross-validated risk and weight.
    targeting : DataFrame
        The mean influence value against the standard error.
    influential_rows : DataFrame
        The rows, by position, with the largest shares of a variance.
    stderr_steps : DataFrame or None
        The standard errors after each step from the influence values, as in ``stderr_steps_``.
    population : DataFrame or None
        How far each covariate's mean in the population lies from its mean in all rows, in
        standard deviations. It needs X, and a population other than everyone.
    """

    concerns: list[str]
    share_clipped: float
    clip: float
    overlap: pd.DataFrame
    balance: pd.DataFrame | None
    propensity_calibration: pd.DataFrame
    outcome_calibration: pd.DataFrame
    learners: pd.DataFrame | None
    targeting: pd.DataFrame
    influential_rows: pd.DataFrame
    stderr_steps: pd.DataFrame | None = None
    population: pd.DataFrame | None = None

    def _sections(self) -> dict[str, pd.DataFrame]:
        balance, of_balance = _largest(self.balance, "after", "worst")
        population, of_population = _largest(self.population, "shift", "largest")
        tables = {
            f"Overlap ({self.share_clipped:.1%} clipped at {self.clip:.3g})": self.overlap,
            f"Population (standardised shifts from all rows{of_population})": population,
            f"Balance (standardised mean differences{of_balance})": balance,
            "Propensity calibration": self.propensity_calibration,
            "Outcome calibration": self.outcome_calibration,
            "Learners": self.learners,
            "Targeting": self.targeting,
            "Most influential rows": self.influential_rows,
            "Standard error after each step": self.stderr_steps,
        }
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    def _headline(self) -> str:
        if self.concerns:
            return "Concerns"
        return (
            "No concerns: any gap below is small or within chance. Hidden confounders cannot show."
        )

    def __repr__(self) -> str:
        bullets = [textwrap.fill(f"- {text}", 96, subsequent_indent="  ") for text in self.concerns]
        parts = ["\n".join([self._headline(), *bullets])]
        parts += [
            f"{name}\n{t.to_string(float_format=_number)}" for name, t in self._sections().items()
        ]
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        bullets = "".join(f"<li>{escape(text)}</li>" for text in self.concerns)
        parts = [f"<h4>{self._headline()}</h4><ul>{bullets}</ul>"]
        for name, table in self._sections().items():
            parts.append(f"<h4>{escape(name)}</h4>{table.to_html(float_format=_number)}")
        return "".join(parts)


def _largest(table: pd.DataFrame | None, column: str, word: str) -> tuple[pd.DataFrame | None, str]:
    """The rows to show, and words for any that are left out."""
    if table is None or len(table) <= _ROWS_SHOWN:
        return table, ""
    shown = table.sort_values(column, key=abs, ascending=False).head(_ROWS_SHOWN)
    return shown, f"; the {word} {_ROWS_SHOWN} of {len(table)}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def diagnose(fit: Fit | Family) -> Diagnostics:
    if isinstance(fit, Fit):
        return _of_one(fit)
    lead, each = each_diagnosed(fit)
    tables = {
        name: stacked(
            {
                k: table
                for k, own in each.items()
                if (table := getattr(own, name)) is not None and len(table)
            }
        )
        for name in _OF_OUTCOMES
        if getattr(lead, name) is not None
    }
    concerns = [*merged({name: own.concerns for name, own in each.items()})]
    return replace(lead, concerns=[*lead.concerns, *concerns], **tables)


def each_diagnosed(family: Family) -> tuple[Diagnostics, dict[Hashable, Diagnostics]]:
    """The lead's, with only the concerns that it takes X to find, and each outcome's without X."""
    each = {name: _of_one(fit.with_table(None)) for name, fit in family.fits.items()}
    own = next(each[name] for name, fit in family.fits.items() if fit is family.lead)
    lead = own if family.lead.design.X is None else _of_one(family.lead)
    return replace(
        lead, concerns=[text for text in lead.concerns if text not in own.concerns]
    ), each


def _of_one(fit: Fit) -> Diagnostics:
    outcome, overlap, estimates = fit.repeats()[0], fit.overlap(), fit.estimates
    design, learners, inference = outcome.design, fit.analysis.learners, estimates._inference
    influence = pd.DataFrame(estimates.influence_, columns=estimates._index)
    # Advice may ask the user to change the learners that they picked themselves.
    given = {"propensity_learner": learners.propensity, learners.outcome_argument: learners.outcome}
    chosen = [k for k, v in given.items() if fit.models and not (v is None or is_preset(v))]
    checks = _of_models(fit, outcome, overlap, chosen) | {
        "targeting": check_targeting(influence, inference.stderr, fit.attributes["converged_"]),
        "influential_rows": check_influence(
            outcome, influence.to_numpy(), inference.p_values, estimates._index
        ),
    }
    if outcome.denominator is not None:  # its two columns speak for their own models
        checks["outcome_calibration"] = checks["outcome_calibration"][0].head(0), []
    concerns = [worry for _, worries in checks.values() for worry in worries]
    concerns += fit.attributes.get("_confounding", [])
    return Diagnostics(
        concerns=[*concerns, *filter(None, [fit.attributes.get("_changed_rows")])],
        share_clipped=overlap.share_clipped,
        clip=overlap.bound,
        learners=fit.models and fit.models.stacking_weights(design),
        stderr_steps=None if estimates.stderr_steps_.empty else estimates.stderr_steps_,
        population=profile(design, fit.estimand.population.weights(overlap.target)),
        **{name: table for name, (table, _) in checks.items()},
    )


def _of_models(
    fit: Fit, outcome: Outcome, overlap: Overlap, chosen: list[str]
) -> dict[str, tuple[Any, list[str]]]:
    if isinstance(design := outcome.design, DoseDesign):
        concern = positivity_concern(outcome, overlap)
        return {
            "overlap": (dose_overlap(design, overlap), [concern] if concern else []),
            "balance": (None, []),
            "propensity_calibration": (pd.DataFrame(), []),
            "outcome_calibration": check_outcome(outcome.with_design(arms=(0,)), chosen),
        }
    return {
        "overlap": check_overlap(outcome, overlap, fit.analysis.other_populations(design)),
        "balance": (None, []) if design.X is None else check_balance(design, overlap),
        "propensity_calibration": check_propensity(outcome, chosen),
        "outcome_calibration": check_outcome(outcome, chosen),
    }
