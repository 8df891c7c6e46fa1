"""The page for many estimates at once: concerns, a row for each, and a plot of the lifts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks import column_places, fixed, interval_columns, p_text
from sktmle.exceptions import held_warnings
from sktmle.results._contrasts import Difference
from sktmle.results._display import Columns, Display, label_columns
from sktmle.results._effect_display import EffectDisplay
from sktmle.results._page import Report, Section, text_table
from sktmle.results._tests import CORRECTIONS, Tests

_ENDS = ["estimate", "ci_lower", "ci_upper"]
_UNCLEAR = {0: "no clear change", 1: "no clear rise", -1: "no clear fall"}  # by the side tested


def readout(estimates: Any, tests: Tests, concerns: Sequence[str]) -> Report:
    """``estimates`` are ``Estimates`` with their values."""
    if is_of_arms := estimates._untested().all():
        tests = replace(tests, adjust=None)
    with held_warnings() as held:
        tables = {"estimate": estimates._summary(tests), "readout": _numbers(estimates, tests)}
    concerns = list(dict.fromkeys([*concerns, *(text for text, _ in held)]))
    rows, treatment = estimates._in_order(tables["readout"]), estimates._treatment
    labels = label_columns(rows.index, treatment)
    if "per_group" in rows:
        labels.insert(1, ("per", np.where(rows["per_group"], "group", "").tolist()))
    sizes = [("rows", [f"{n:,}" if n else "" for n in rows["n_rows"]])] if "n_rows" in rows else []
    result = _result(rows, labels + sizes, tests)
    if is_curve := "dose" in rows.index.names:
        note = "Each interval holds the curve once it is smoothed over nearby doses."
        result = replace(result, paragraphs=[note], plots=[EffectDisplay._of(estimates, tests)])
    sections = [
        Section("Concerns", [] if concerns else ["None was raised."], bullets=concerns),
        result,
        _differences(rows, labels, tests),
        Section("The study", [*filter(None, [estimates._arm_sizes]), *estimates._notes]),
    ]
    question = estimates._question or f"What does {treatment} change?"
    if is_of_arms and not is_curve:
        question = f"What would each level of {treatment} give?"
    return Report(question, concerns, tables, [*filter(None, sections)], tests.correction)


def _numbers(estimates: Any, tests: Tests) -> pd.DataFrame:
    control, is_scant = estimates._arm(0), estimates._weighed().is_scant
    differences = estimates._compared(Difference())
    # A share of a negative control runs against the change, and the verdict is on the change.
    summary = (differences if np.any(control < 0) else estimates)._summary(tests)
    table = pd.DataFrame({"control": control, "value": estimates._arm(1)}, summary.index)
    table[_ends("difference")] = differences._summary(replace(tests, adjust=None))[_ENDS].to_numpy()
    table[_ends("lift")] = estimates._lifts(tests)[_ENDS].to_numpy()
    for name in summary.columns.drop([*_ENDS, "stderr"]):
        table[name] = summary[name].to_numpy()
    if (untested := estimates._untested()).all():
        return table.drop(columns="p_value").assign(verdict="")
    if not estimates._inference.p_values:
        least = estimates.minimum_detectable_effect().to_numpy()
        table[["detectable_difference", "detectable_lift"]] = least
    pairs = zip(table.iterrows(), is_scant, strict=True)
    verdicts = [_verdict(row, scant, tests) for (_, row), scant in pairs]
    table.loc[untested, "value"] = table.loc[untested, "difference"].to_numpy()
    table.loc[untested, table.filter(regex="^p_|^detectable").columns] = np.nan
    return table.assign(verdict=np.where(untested, "", verdicts))


def _ends(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


def _verdict(row: pd.Series, is_scant: bool, tests: Tests) -> str:
    if row.get("failed", False) or np.isnan(row["difference"]):
        return "not estimated"
    if row.get("too_early", False):
        return "too early"
    if is_scant or row.get("too_small", False) or np.isnan(row["p_value"]):
        return "too little data"
    if row.get("p_adjusted", row["p_value"]) < 1 - tests.level:
        return "up" if row["difference"] > 0 else "down"
    return _UNCLEAR[tests.side]


def _metrics(rows: pd.DataFrame) -> Array:
    """A code for each row, which those in one unit share."""
    names = [name for name in ("name", "outcome", "parameter") if name in rows.index.names]
    return np.asarray(rows.groupby(names, sort=False).ngroup()) if names else np.zeros(len(rows))


def _with_interval(rows: pd.DataFrame, name: str, heading: str) -> Columns:
    units = None if name == "lift" else _metrics(rows)
    return interval_columns(rows[_ends(name)].to_numpy(), heading, name == "lift", units)


def _values(rows: pd.DataFrame, name: str) -> list[str]:
    """With the decimals of the differences."""
    places = column_places(rows[_ends("difference")].to_numpy(), _metrics(rows))
    return ["" if np.isnan(v) else fixed(v, k) for v, k in zip(rows[name], places, strict=True)]


def _percents(shares: pd.Series) -> list[str]:
    """With two digits of the least."""
    least = shares[shares > 0].min()
    places = int(np.clip(-1 - np.floor(np.log10(least)), 0, 4)) if least < 1 else 0
    return ["" if np.isnan(share) else f"{share:,.{places}%}" for share in shares]


def _result(rows: pd.DataFrame, labels: Columns, tests: Tests) -> Section:
    columns, notes, plots = list(labels), [], list[Display]()
    if has_lifts := rows["lift"].notna().any():
        columns.append(("control", _values(rows, "control")))
        columns.append(("value", _values(rows, "value")))
        columns += _with_interval(rows, "lift", "lift")
        notes.append("Lift is the change as a share of the control's value.")
        shown = rows.rename(columns=dict(zip(_ends("lift"), _ENDS, strict=True)))
        plots.append(EffectDisplay._of_lifts(shown, tests))
    else:
        columns += _with_interval(rows, "difference", "estimate")
    if "complier_share" in rows:
        columns.append(("offer's effect", _values(rows, "offer_effect")))
        columns.append(("compliers", _percents(rows["complier_share"])))
    if has_lifts and (rows["lift"].isna() & rows["difference"].notna()).any():
        notes.append("A row with no positive control has no lift. Its difference is further down.")
    if "p_value" in rows:
        name, heading = ("p_adjusted", "adjusted p") if tests.adjust else ("p_value", "p-value")
        columns += [(heading, list(map(p_text, rows[name]))), ("verdict", rows["verdict"].tolist())]
        notes += _test_notes(tests, int(rows["p_value"].notna().sum()))
    if "per_group" in rows:
        notes.append("A ratio's two parts are totals per group. Other metrics are of single rows.")
    if "point_mass" in rows:
        notes.append("A quantile on a value that many rows share can move only in steps.")
    moved = tuple(np.flatnonzero(rows["verdict"].isin(["up", "down"])).tolist())
    return Section("Result", notes, text_table(columns), plots=plots, bold_rows=moved)


def _test_notes(tests: Tests, count: int) -> list[str]:
    if (correction := tests.correction) is None:
        notes = ["No correction was made for the number of comparisons."] if count > 1 else []
    elif count < 2:
        notes = []
    else:
        promise = "the chance that any verdict of up or down is false is at most 5%"
        if correction == "fdr":
            promise = "on average at most 5% of the verdicts of up or down are false"
        notes = [
            f"The p-values are adjusted for all {count} comparisons by {CORRECTIONS[correction]} "
            f"({correction!r}), so {promise}. The intervals are not adjusted, so one may exclude "
            "zero where the verdict finds no clear change."
        ]
    if tests.side:
        notes.append(f"The tests look only for a {'rise' if tests.side > 0 else 'fall'}.")
    if tests.planned_size is None:
        return [*notes, "All this holds for one look, at a time that was fixed in advance."]
    plan = f"{tests.planned_size:,.0f} rows"
    return [*notes, f"All this holds however often you look, for a test planned to reach {plan}."]


def _differences(rows: pd.DataFrame, labels: Columns, tests: Tests) -> Section | None:
    if rows["lift"].isna().all():
        return None
    columns = labels + _with_interval(rows, "difference", "difference")
    columns.append(("p-value alone", list(map(p_text, rows["p_value"]))))
    notes = []
    if "detectable_lift" in rows and tests == Tests(adjust=tests.adjust):
        columns.append(("detectable lift", _percents(rows["detectable_lift"])))
        notes.append(
            "A study of this size, testing that row alone, would find the detectable lift four "
            "times in five. A smaller change could well have been missed."
        )
    return Section("In each metric's own unit", notes, text_table(columns))
