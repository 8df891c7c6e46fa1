"""Numbers and labels, as they appear in sentences."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array

Concern: TypeAlias = tuple[type[Warning], str]

_POINTS = "threshold", "horizon", "dose"


def number(value: float) -> str:
    """Three significant digits, or a whole number with commas."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value + 0.0:.3g}"


def p_text(p_value: float) -> str:
    return "none" if np.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def decimal_places(rows: Array) -> int | None:
    """Enough for two digits of the reach of the narrowest of these (estimate, lower, upper)."""
    with np.errstate(invalid="ignore"):
        reach = (rows[:, 2] - rows[:, 1]) / 2
    reach = reach[(reach > 1e-7) & (reach < 1e12)]
    return max(1 - int(np.floor(np.log10(reach.min()))), 0) if len(reach) else None


def fixed(value: float, places: int | None) -> str:
    return number(value) if places is None else f"{round(value, places) + 0.0:,.{places}f}"


def column_places(rows: Array, units: Array | None = None) -> list[int | None]:
    """Each row's decimal places, which are the same for all the rows that share a unit."""
    units = np.zeros(len(rows)) if units is None else units
    places = {unit: decimal_places(rows[units == unit]) for unit in set(units)}
    return [places[unit] for unit in units]


def interval_columns(
    rows: Array, heading: str, percent: bool = False, units: Array | None = None
) -> list[tuple[str, list[str]]]:
    """A table's column of estimates, and that of their intervals."""
    pairs = zip(rows, column_places(rows * (100 if percent else 1), units), strict=True)
    parts = [interval_parts(*row, percent=percent, places=places) for row, places in pairs]
    return [(heading, [one[0] for one in parts]), ("95% interval", [one[1] for one in parts])]


def interval_parts(
    estimate: float, *ends: float, percent: bool = False, places: int | None = None
) -> tuple[str, str]:
    """The estimate and its interval: by default, with about two digits of the interval's reach."""
    values, unit = np.array([estimate, *ends]) * (100 if percent else 1), "%" if percent else ""
    places = decimal_places(values[None]) if places is None else places
    texts = [fixed(value, places) + (unit if np.isfinite(value) else "") for value in values]
    if np.isnan(estimate):
        return "", ""
    interval = {
        (True, True): "unbounded",
        (True, False): f"up to {texts[2]}",
        (False, True): f"{texts[1]} or more",
        (False, False): f"{texts[1]} to {texts[2]}",
    }[bool(np.isinf(values[1])), bool(np.isinf(values[2]))]
    return texts[0], "none" if np.isnan(values[1:]).any() else interval


def with_interval(estimate: float, lower: float, upper: float) -> str:
    value, interval = interval_parts(estimate, lower, upper)
    return f"{value} ({'with no interval' if interval == 'none' else f'95% interval {interval}'})"


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def sentence(clauses: Sequence[str], opening: str = "") -> str:
    text = opening + "; ".join(clauses)
    return f"{text[0].upper()}{text[1:]}."


def subject(names: Sequence[Hashable], label: Any, noun: str = "effect") -> str:
    """Words for a row of a table whose index has these names."""
    parts = dict(zip(names, label if len(names) > 1 else (label,), strict=True))
    text = f"the {noun}" + (
        f" {'of' if noun == 'effect' else 'for'} {parts['level']!r}" if "level" in parts else ""
    )
    if "quantile" in parts:
        return f"{text} at the {parts['quantile']:g} quantile"
    points = [f" at the {name} {parts[name]:g}" for name in _POINTS if name in parts]
    return "".join([text, *points])


def named(index: pd.Index, position: int) -> str:
    """Words for one of a fit's estimates."""
    if index.names == ["parameter"] and len(index) > 1:
        return f"the estimate {index[position]!r}"
    if len(index) == 1 or not set(index.names) <= {"level", "quantile", *_POINTS}:
        return f"the estimate {index.tolist()[position]!r}" if len(index) > 1 else "the estimate"
    return subject(index.names, index.tolist()[position], "estimate")
