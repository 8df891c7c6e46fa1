"""An outcome that came as text, read as numbers where that is beyond doubt."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._reading import read_amounts
from sktmle.inputs._spellings import Numbers
from sktmle.inputs._vectors import check_numeric


def as_numeric(column: pd.Series, name: str) -> pd.Series:
    """The column itself, or the numbers that it spells, with NaN for words such as "n/a"."""
    if column.dtype.kind in "biuf":
        return column
    if not (text := [cell for cell in column.dropna() if isinstance(cell, str | bytes)]):
        check_numeric(column, name)
        return column
    amounts = read_amounts(column := column.astype(object))
    if amounts is None or not isinstance(amounts.spelling, Numbers):
        amounts = read_amounts(column, Numbers())  # to find a cell at fault
    assert amounts is not None and isinstance(amounts.spelling, Numbers)
    if fault := amounts.word or amounts.unread:
        raise ValueError(
            f"{name} must be numeric, or text that spells numbers in one way, and holds "
            f"{_as_typed(fault, text)!r}. Convert it to real numbers first."
        )
    if amounts.ambiguity:
        raise ValueError(
            f"{name} can be read in two ways: {amounts.ambiguity}, which may be wrong. Convert it "
            "to real numbers first."
        )
    other = replace(amounts.spelling, decimal="," if amounts.spelling.decimal == "." else ".")
    known = ~np.isnan(amounts.values)
    rival = read_amounts(column[known], other) if known.any() else None
    if (
        rival is not None
        and not rival.unread
        and (differs := rival.values != amounts.values[known]).all()
    ):
        k = np.flatnonzero(known)[differs.argmax()]
        warn(
            f"{name} can be read in two ways, and {column.iloc[k]!r} was taken as "
            f"{amounts.values[k]:.12g}. Convert it if that is wrong.",
            DataWarning,
        )
    return pd.Series(amounts.values, column.index, name=column.name)


def _as_typed(tidied: str, cells: list[str | bytes]) -> str | bytes:
    return next((cell for cell in cells if cell.strip().lower() == tidied), tidied)[:60]
