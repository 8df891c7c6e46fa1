"""The tables of the diagnostics. Each comes with the worries that it raises, in words."""

from collections.abc import Collection, Hashable
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sktmle._typing import Array
from sktmle.checks._assignment import sample_ratio_message
from sktmle.checks._positivity import Populations, positivity_concern
from sktmle.inputs import CensoredOutcome, Design, Outcome
from sktmle.learners.densities import Distribution
from sktmle.nuisance import Hazards, Overlap
from sktmle.targeting import KaplanMeier

Check: TypeAlias = tuple[pd.DataFrame, list[str]]

_FALSE_ALARMS = 0.005  # of each check on a sound fit, so that all of them together stay rare
_MISCALIBRATION = 0.05  # in probability


def chance_limit(design: Design, weights: list[Array], terms: Array, n_tests: int) -> Array:
    """How large each column's sum of terms may be by chance, when so many are looked at."""
    units = design.units
    freedom = units.freedom([units.shares(weight) for weight in weights])
    critical = -stdtrit(min(freedom, 1e6), _FALSE_ALARMS / n_tests / 2)
    return np.asarray(critical * np.sqrt([units.variance(len(terms) * one) for one in terms.T]))


def shown_propensity(design: Design) -> Array:
    """One number a row: P(T = 1 | X), or among more levels the chance of the row's own."""
    levels = design.treatment if len(design.levels) > 2 else 1
    return np.asarray(design.chances[levels, np.arange(len(design))])


def check_overlap(outcome: Outcome, overlap: Overlap, others: Populations) -> Check:
    design = outcome.design
    concern = positivity_concern(outcome, overlap, others)
    rows, worth = {}, {}
    propensity = shown_propensity(design)
    # The overlap population is meant to rest on part of the rows.
    least_share = 0 if len(overlap.target.cancels) > 1 else 1 / 5
    for level in design.levels.listed(design.arms):
        arm = overlap.arms[design.arms.index(level)]
        name, size = design.arm_name(level), int(arm.seen.sum())
        low, middle, high = np.quantile(propensity[arm.seen], [0, 0.5, 1])
        rows[name] = {
            "rows": size,
            "effective_size": arm.effective_size,
            "largest_weight": arm.riesz_weight.max() / arm.riesz_weight.sum(),
            "propensity_min": low,
            "propensity_median": middle,
            "propensity_max": high,
        }
        if arm.effective_size < max(size * least_share, min(30, size / 2)):
            worth[f"the {size:,} {name} rows"] = arm.effective_size
    worries = [concern] if concern else []
    if worth:
        worst, n_more = min(worth, key=worth.__getitem__), len(worth) - 1
        worries.append(
            f"Overlap is poor: after weighting, {worst} are worth only {worth[worst]:,.0f}, so the "
            "result rests on a small part of them."
            + (f" The same goes for {n_more} more of the arms." if n_more else "")
        )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("arm"), worries


def check_propensity(outcome: Outcome, chosen: Collection[str]) -> Check:
    """Predicted against observed shares of each level, in fifths of its chance."""
    checks = {
        outcome.design.levels.labels[level]: _calibration(outcome, level, chosen)
        for level in outcome.design.levels.listed(outcome.design.distinct_levels)
    }
    table, worries = by_labels(checks)
    if (propensity := outcome.design.propensity) and propensity.is_balanced:
        return table, []  # it was fitted to these rows for balance, which the test does not expect
    return table, [message] if (message := sample_ratio_message(outcome)) else worries


def by_labels(checks: dict[Hashable, Check]) -> Check:
    """One level's check as it is, or those of several under their labels."""
    if len(checks) == 1:
        return next(iter(checks.values()))
    table = pd.concat({label: table for label, (table, _) in checks.items()}, names=["level"])
    return table, [f"Level {k!r}: {text}" for k, (_, texts) in checks.items() for text in texts]


def _calibration(outcome: Outcome, level: int, chosen: Collection[str]) -> Check:
    design = outcome.design
    propensity, weight = design.chances[level], design.weight
    has_level, n_levels = design.treatment == level, len(design.distinct_levels)
    bins = np.searchsorted(np.quantile(propensity, [0.2, 0.4, 0.6, 0.8]), propensity)
    sums = pd.DataFrame(
        {
            "rows": 1,
            "weight": weight,
            "predicted": weight * propensity,
            "observed": weight * has_level,
        }
    )
    sums = sums[weight > 0].groupby(bins[weight > 0] + 1).sum().rename_axis("fifth")
    table = sums[["rows"]].join(sums[["predicted", "observed"]].div(sums["weight"], axis=0))
    gap = (table["observed"] - table["predicted"]).abs()
    if gap.max() > _MISCALIBRATION:
        shares = (
            weight[:, None]
            * (bins[:, None] + 1 == table.index.to_numpy())
            / sums["weight"].to_numpy()
        )
        terms = shares * (has_level - propensity)[:, None]
        gap = gap.where(gap > chance_limit(design, [weight], terms, len(table) * n_levels), 0)
    if gap.max() <= _MISCALIBRATION:
        return table, []
    worst = table.loc[gap.idxmax()]
    advice = _advice("propensity_learner", chosen, outcome, "the outcome model")
    advice = "Check the known propensity." if outcome.design.is_trial else advice
    return table, [
        f"The propensity is miscalibrated: where it predicts {worst['predicted']:.2f}, the "
        f"observed share is {worst['observed']:.2f}. {advice}"
    ]


def check_outcome(outcome: Outcome, chosen: Collection[str]) -> Check:
    """For a density, the shares of outcomes below its quantiles. For a mean, its accuracy."""
    design = outcome.design
    rows, worries = {}, []
    for arm in design.levels.listed(design.arms):
        name, seen, prediction = design.arm_name(arm), outcome.seen(arm), outcome.predictions[arm]
        y, weight = np.nan_to_num(outcome.y), design.weight[seen]
        if isinstance(prediction, Distribution):
            # An outcome on a point mass is spread evenly over that mass's range of ranks.
            low, high = prediction.cdf(np.nextafter(y, -np.inf))[seen], prediction.cdf(y)[seen]
            levels = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
            below = np.clip((levels[:, None] - low) / np.maximum(high - low, 1e-12), 0, 1)
            shares = np.average(below, axis=1, weights=weight)
            rows[name] = {f"below_{q:g}": share for q, share in zip(levels, shares, strict=True)}
            terms = np.zeros((len(outcome), len(levels)))
            terms[seen] = ((below - levels[:, None]) * weight / weight.sum()).T
            limit = chance_limit(
                design, [design.weight * seen], terms, len(levels) * len(design.distinct_levels)
            )
            gaps = np.abs(shares - levels)
            if (gap := np.max(gaps * (gaps > limit))) > _MISCALIBRATION:
                worries.append(
                    f"The {name} arm's conditional density is miscalibrated: its quantiles are "
                    f"off by up to {gap:.2f} in probability. "
                    + _advice("density_learner", chosen, outcome, "the propensity")
                )
        elif isinstance(prediction, Hazards):
            rows[name] = _risk_calibration(cast(CensoredOutcome, outcome), arm)
        elif prediction is not None:
            error = np.average((y - prediction)[seen] ** 2, weights=weight)
            total = float(np.cov(y[seen], aweights=weight, ddof=0))
            r2 = 1 - error / total if total else np.nan
            rows[name] = {"rmse": np.sqrt(error), "r2": r2}
            if r2 < -0.1:
                worries.append(
                    f"The {name} arm's outcome model predicts worse than a constant "
                    f"(R² {r2:.2f}). "
                    + _advice("outcome_learner", chosen, outcome, "the propensity")
                )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("arm"), worries


def _risk_calibration(outcome: CensoredOutcome, arm: int) -> dict[str, float]:
    """The Kaplan-Meier risk at the median event, beside the model's, in halves of the latter."""
    seen, weight = outcome.seen(arm), outcome.design.weight
    time = float(np.median(outcome.y[seen & outcome.event]))
    risk = -np.expm1(-outcome.predictions[arm].event.at(outcome.marginals[arm][0], time))
    is_high, found = risk > np.median(risk[seen]), {"time": time}
    for half, rows in {"low": seen & ~is_high, "high": seen & is_high}.items():
        if rows.any():
            curve = KaplanMeier.of(outcome.exits[rows], outcome.event[rows], weight[rows])
            found[f"predicted_{half}"] = np.average(risk[rows], weights=weight[rows])
            found[f"observed_{half}"] = float(1 - curve.survival(time))
    return found


def _advice(learner: str, chosen: Collection[str], outcome: Outcome, other: str) -> str:
    if learner in chosen:
        return f"Try another {learner}, or leave it at its default."
    if outcome.design.is_trial and other == "the propensity":
        return "With a known propensity, this mainly costs precision."
    if outcome.errors is None:
        return "Check the predictions that you passed."
    return f"The estimate then leans on {other}, so treat its interval with care."


def check_targeting(influence: pd.DataFrame, stderr: Array, converged: bool) -> Check:
    table = pd.DataFrame({"mean_influence": influence.mean(), "stderr": stderr})
    table["ratio"] = table["mean_influence"] / table["stderr"].where(table["stderr"] > 0)
    table.loc[table["ratio"].abs() < 1e-9, ["mean_influence", "ratio"]] = 0.0  # mere rounding
    # A converged method can leave a large ratio at a point mass or a variance of zero, harmlessly.
    return table, [] if converged else ["The method stopped before it had solved its equations."]
