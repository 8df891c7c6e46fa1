"""The words and tables of a report's sections."""

import numpy as np
import pandas as pd

from sktmle.analysis import Fit
from sktmle.checks import interval_columns, number, p_text
from sktmle.estimands import Mean
from sktmle.inputs import CensoredOutcome, Design, Outcome
from sktmle.report._diagnostics import Diagnostics
from sktmle.results import Display, Estimates, Section, text_table
from sktmle.targeting import Support

_ENDS = ["estimate", "ci_lower", "ci_upper"]
_PARAMETERS = {
    "ate": "average effect",
    "vte": "variance of the effect",
    "sqrt_vte": "its square root",
}


def result_section(
    estimates: Estimates,
    tables: dict[str, pd.DataFrame],
    contrast: str,
    outcome: Outcome,
    plots: list[Display],
) -> Section:
    own = tables["estimate"]
    name = "estimate" if len(outcome.design.arms) == 1 else contrast.replace("_", " ")
    is_variance = bool(estimates._inference.p_values) or "vte" in own.index.tolist()
    columns = _labels(own.index, outcome.design) + _with_interval(
        own, "estimate" if is_variance else name
    )
    if estimates._null is not None:
        columns.append(("p-value", list(map(p_text, own["p_value"]))))
    for other in {"lift", "difference"} & set(tables):
        columns += _with_interval(_aligned(tables[other], own.index), other)
    notes = []
    if "lift" in (contrast, *tables):
        notes.append("Lift is the difference as a share of the control's value.")
    if np.all(estimates._inference.log_scale):
        notes.append(f"The interval of a {name} is built on the log scale, as is its stderr.")
    if is_variance:
        notes.append(
            f"The square root is in the unit of {outcome.name}, and the variance in its square. "
            "Their p-value is that of another test: that the effect is the same for every row."
        )
    if "point_mass" in own:
        notes.append(_on_masses(own, outcome))
    if "beyond_horizon" in own:
        notes.append(
            "A quantile that an arm does not reach is beyond the horizon, and shows as inf. If "
            "neither arm reaches it, its effect is blank."
        )
    if len(own) > 1 and not is_variance:
        notes.append(
            "Each interval has a 5% chance of missing, so among several, one may well miss."
        )
    return Section("Result", notes, text_table(columns), plots=plots)


def _on_masses(summary: pd.DataFrame, outcome: Outcome) -> str:
    levels = summary.index[summary["point_mass"]].unique("quantile")
    y, weight = outcome.observed_values, outcome.design.weight[outcome.observed]
    middle = Support.of(y, weight).quantile(0.5)
    text = (
        f"At the quantiles {levels.tolist()}, an arm sits on a value that many rows share, so a "
        "small change does not move it."
    )
    share = np.average(y == middle, weights=weight)
    if share > 0.5 and not isinstance(outcome, CensoredOutcome):
        text += (
            f" {share:.1%} of {outcome.name} is exactly {number(middle)}, so the mean or "
            "ExceedanceEffect may tell you more."
        )
    return text


def concerns_section(found: list[str], outcome: Outcome) -> Section:
    notes = [] if found else ["None of the checks raised a concern."]
    is_censored = isinstance(outcome, CensoredOutcome)
    if outcome.has_missing or not outcome.design.is_trial:
        notes.append(
            f"No check can see a common cause of {outcome.design.name} and {outcome.name} that is "
            "missing from X."
        )
        if not is_censored and outcome.design.uptake is None:
            notes[-1] += " sktmle.sensitivity shows how strong one would have to be."
    if is_censored:
        notes.append(
            f"Among rows with the same X and {outcome.design.name}, those that are censored are "
            "taken to have the same later risk as those that stay. No check can confirm that."
        )
    return Section("Concerns", notes, bullets=found)


def arms_section(fit: Fit, table: pd.DataFrame | None) -> Section:
    design, outcome, functional = fit.design, fit.outcome, fit.estimand.functional
    arms, index = design.levels.listed(design.arms), functional.index

    def down(by_arm: list[object]) -> list[str]:
        return [text for value in by_arm for text in [str(value), *[""] * (functional.size - 1)]]

    rows = [(design.treatment == arm) & (design.weight > 0) for arm in arms]
    columns = [
        (design.name, down([design.levels.labels[arm] for arm in arms])),
        ("rows", down([f"{own.sum():,}" for own in rows])),
    ]
    if design.groups is not None:
        columns.append(("clusters", down([f"{design.count_units(own):,}" for own in rows])))
    if isinstance(outcome, CensoredOutcome):
        columns.append(("events", down([f"{outcome.event[own].sum():,}" for own in rows])))
    elif outcome.is_binary:
        columns.append(("events", down([f"{np.nansum(outcome.y[own]):,.0f}" for own in rows])))
    if outcome.has_missing:
        columns.append(("missing", down([f"{outcome.missing[own].sum():,}" for own in rows])))
    notes = [f"The population: {fit.attributes['population_']}"]
    if len(arms) == 1:
        return Section("Rows", notes, text_table(columns).head(1))
    if index is not None:
        columns.append((str(index.name), [f"{point:g}" for point in index] * len(rows)))
    name = functional.heading(outcome.name)
    if outcome.is_binary and isinstance(functional, Mean):
        name = f"share with {name}"
    if table is None:
        columns.append((name, list(map(number, fit.attributes["arm_estimates_"][arms].ravel()))))
    else:
        columns += _with_interval(table, "value", name)
    notes.append(
        f"Each value is what that population would show under that level of {design.name}."
    )
    return Section("Arms", notes, text_table(columns))


def parts_section(fit: Fit, table: pd.DataFrame) -> Section:
    design = fit.design
    columns = [("", [f"effect of {design.name} on {fit.outcome.name}", "share of compliers"])]
    notes = [
        f"The compliers' effect is the first of these over the second. {design.sizes_in_words}",
        f"It assumes that {design.name} changes {fit.outcome.name} only through "
        f"{design.uptake_name}, and moves {design.uptake_name} in one direction for all rows. No "
        "check can confirm that.",
    ]
    return Section("The offer", notes, text_table(columns + _with_interval(table, "estimate")))


def precision_section(tables: dict[str, pd.DataFrame], contrast: str, design: Design) -> Section:
    plain = tables["unadjusted"]
    own = tables["estimate"].head(len(plain))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = own["stderr"].to_numpy() / plain["stderr"].to_numpy()
    columns = _labels(plain.index, design) + _with_interval(own, contrast, "adjusted")
    columns += _with_interval(plain, contrast, "unadjusted")
    if not len(ratios := ratios[np.isfinite(ratios) & (ratios > 0)]):
        return Section("Against the unadjusted estimate", [], text_table(columns))
    ratio, typically = float(np.median(ratios)), "typically " if len(ratios) > 1 else ""
    if abs(ratio - 1) < 0.005:
        text = "Adjusting for X leaves the standard error about as it was."
    elif ratio < 1:
        text = (
            f"Adjusting for X {typically}makes the standard error {1 - ratio:.0%} smaller, as "
            f"{ratio**-2:.3g} times as many rows would."
        )
    else:
        text = f"Adjusting for X {typically}makes the standard error {ratio:.3g} times as large."
    if not design.is_trial:
        text += " The unadjusted estimate compares the rows as they come, so X can bias it."
    return Section("Against the unadjusted estimate", [text], text_table(columns))


def method_section(
    name: str, diagnostics: Diagnostics, design: Design, plots: list[Display]
) -> Section:
    sizes = ", ".join(
        f"{size:,.0f} ({arm})" for arm, size in diagnostics.overlap["effective_size"].items()
    )
    text = (
        f"The method is {name!r}, with a {'known' if design.is_trial else 'fitted'} propensity. "
        f"After weighting, the arms' effective numbers of rows are {sizes}."
    )
    if diagnostics.balance is not None and len(diagnostics.balance):
        before, after = diagnostics.balance[["before", "after"]].abs().max()
        text += (
            f" The largest difference between the arms in a column of X is {before:.2f} standard "
            f"deviations before weighting, and {after:.2f} after."
        )
    elif design.X is None and design.has_covariates:
        text += " Call report(X) to check the balance of the columns too."
    return Section("Checks", [text], plots=plots)


def _labels(index: pd.Index, design: Design) -> list[tuple[str, list[str]]]:
    if index.names == ["parameter"]:
        return [("", [_PARAMETERS[label] for label in index])] if len(index) > 1 else []
    return [
        (
            design.name if name == "level" else str(name),
            [str(v) if name == "level" else f"{v:g}" for v in index.get_level_values(name)],
        )
        for name in index.names
    ]


def _aligned(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    if index.names == ["parameter"]:  # the only row, or the average effect
        return table.reset_index(drop=True).reindex(range(len(index)))
    return table[~table.index.duplicated()].reindex(index)


def _with_interval(table: pd.DataFrame, kind: str, name: str = "") -> list[tuple[str, list[str]]]:
    units = np.asarray(table.index == "vte") if table.index.names == ["parameter"] else None
    if table.index.names == ["parameter"] and "complier_share" in table.index:
        units = np.arange(len(table))
    return interval_columns(table[_ENDS].to_numpy(), name or kind, kind == "lift", units)
