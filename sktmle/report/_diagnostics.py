"""The report on whether to trust a fit."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from sktmle.inference._inference import Inference
from sktmle.inputs._sample import Sample
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._nuisances import Nuisances
from sktmle.report import _checks
from sktmle.report._balance import check_balance
from sktmle.report._influence import check_influence

_ROWS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """What ``diagnostics()`` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    concerns : list of str
        What is worrying, in words. Empty if nothing is.
    share_clipped, clip : float
        The share of the target population whose probability was raised to the bound ``clip``.
    overlap : DataFrame
        Each arm's rows, effective size, largest share of the weight, and range of propensities.
    balance : DataFrame or None
        Standardised mean differences before and after weighting. It needs X.
    propensity_calibration : DataFrame
        Predicted against observed shares of T = 1.
    outcome_calibration : DataFrame
        The shares of outcomes below a density's quantiles, or a mean model's accuracy.
    learners : DataFrame or None
        Each library member's cross-validated risk and weight.
    targeting : DataFrame
        The mean influence value against the standard error.
    influential_rows : DataFrame
        The rows, by position, with the largest shares of a variance.
    stderr_steps : DataFrame or None
        The standard errors after each step from the influence values, as in ``stderr_steps_``.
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

    def _sections(self) -> dict[str, pd.DataFrame]:
        balance, title = self.balance, "Balance (standardised mean differences"
        if balance is not None and len(balance) > _ROWS_SHOWN:
            title += f"; the worst {_ROWS_SHOWN} of {len(balance)}"
            balance = balance.sort_values("after", key=abs, ascending=False).head(_ROWS_SHOWN)
        tables = {
            f"Overlap ({self.share_clipped:.1%} clipped at {self.clip:.3g})": self.overlap,
            f"{title})": balance,
            "Propensity calibration": self.propensity_calibration,
            "Outcome calibration": self.outcome_calibration,
            "Learners": self.learners,
            "Targeting": self.targeting,
            "Most influential rows": self.influential_rows,
            "Standard error after each step": self.stderr_steps,
        }
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    def _headline(self) -> str:
        return (
            "Concerns" if self.concerns else "No concerns. Unmeasured confounding cannot show here."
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


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def diagnose(
    sample: Sample,
    nuisances: Nuisances,
    overlap: Overlap,
    influence: pd.DataFrame,
    inference: Inference,
    learners: pd.DataFrame | None,
    converged: bool,
    stderr_steps: pd.DataFrame | None,
) -> Diagnostics:
    checks = {
        "overlap": _checks.check_overlap(sample, nuisances, overlap),
        "balance": (None, []) if sample.X is None else check_balance(sample, overlap),
        "propensity_calibration": _checks.check_propensity(sample, nuisances),
        "outcome_calibration": _checks.check_outcome(sample, nuisances),
        "targeting": _checks.check_targeting(influence, inference.stderr, converged),
        "influential_rows": check_influence(
            sample, nuisances, influence.to_numpy(), inference.p_values
        ),
    }
    return Diagnostics(
        concerns=[worry for _, worries in checks.values() for worry in worries],
        share_clipped=overlap.share_clipped,
        clip=overlap.bound,
        learners=learners,
        stderr_steps=stderr_steps,
        **{name: table for name, (table, _) in checks.items()},
    )
