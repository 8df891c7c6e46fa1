"""What a column holds, whatever its container or dtype: amounts, vectors of them, or labels."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.inputs._spellings import Spelling, candidates, seconds_of, tidy

MISSING = "<missing>"
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}
_TIMES = {"datetime64", "datetime", "date", "period", "timedelta64", "timedelta"}
_NULLS = ("nan", "nat", "<na>", "none", "null", "n/a", "na", MISSING)  # as gaps are printed
_GAP_WORDS = re.compile(
    r"unk(nown)?|missing|refused|blank|nil|tbd|n\.? ?[ad]\.?|no (data|answer)"
    r"|not (available|applicable|known|stated|recorded)|don.?t know|prefer not to say"
)
_PLACEHOLDERS = re.compile(r"[\W_]*|#.*")  # gaps that cannot mean anything more
_WHOLE, _DIGIT = re.compile(r"-?\d+\.0"), re.compile(r"\d|^true$|^false$")
LONGEST_AMOUNT = 100  # characters; the parsers take time that grows faster than a cell's length
_JUDGED_VALUES = 500  # on which each spelling is tried, as parsing is slow
_LEAST_READ = 0.8  # of the values with a digit in them, for text to count as amounts
_POSTCODE_DIGITS = 5  # as in the United States, Germany and France
_MOST_WORDS = 10  # without a digit, beyond which text is not amounts


@dataclass(frozen=True)
class Amounts:
    """A column as floats. Dates and durations are in seconds."""

    values: Array
    kind: str
    spelling: Spelling | None = None  # if it was text
    ambiguity: str = ""  # another way to read it
    unread: str = ""  # a value with digits that the spelling could not read
    word: str = ""  # one with no digits, that is no word for a gap
    others: tuple[str, ...] = ()  # the labels that gave no amount, the commonest first
    may_be_codes: bool = False


def read_amounts(column: pd.Series, spelling: Spelling | None = None) -> Amounts | None:
    """The column's amounts, or None if it holds labels. Text is read by any ``spelling`` given."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    held = pd.api.types.infer_dtype(column if column.dtype.kind in "biuf" else column.dropna())
    if held in _NUMBERS:
        return Amounts(np.asarray(column.to_numpy(dtype=float, na_value=np.nan)), "number")
    if held in _TIMES:
        return _times(column, held)
    codes, text = read_labels(column)
    amounts = _from_text(text, np.bincount(codes, minlength=len(text)), spelling)
    if amounts is None:
        return None
    values = amounts.values[codes]
    if held != "string" and amounts.kind == "number":  # cells that are numbers need no reading
        is_number = np.array([isinstance(cell, Real) for cell in column], dtype=bool)
        values[is_number] = column[is_number].to_numpy(dtype=float)
    return replace(amounts, values=values)


def read_vectors(column: pd.Series) -> Array | None:
    """Rows by entries, if the cells are numeric vectors of one length."""
    cells = column.dropna() if column.dtype.kind == "O" else ()
    if len(cells) and isinstance(column.dropna().iloc[0], list | tuple | np.ndarray):
        with suppress(TypeError, ValueError):
            known = np.array(list(cells), dtype=float)
            if known.ndim == 2 and known.size:
                vectors = np.full((len(column), known.shape[1]), np.nan)
                vectors[column.notna().to_numpy()] = known
                return vectors
    return None


def read_labels(column: pd.Series, is_tidied: bool = True) -> tuple[Array, pd.Series]:
    """Each row's position among the distinct labels, and those labels by first appearance.

    Tidied, "North " is "north", and 1, 1.0 and "1" are one label.
    """
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # cells that cannot be hashed
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"), use_na_sentinel=False)
    cells = distinct.astype(object).tolist()
    text = np.array([*map(_tidied if is_tidied else str, cells)], dtype=object)
    text[pd.isna(distinct)] = MISSING
    merged, labels = pd.factorize(text)
    return merged[codes], pd.Series(labels, dtype=object)


def _tidied(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif not isinstance(value, str):
        value = repr(float(value)) if isinstance(value, Real) and value % 1 else str(value)
    text = tidy(value)
    return text[:-2] if text.endswith(".0") and _WHOLE.fullmatch(text) else text or MISSING


def _times(column: pd.Series, held: str) -> Amounts:
    is_arrow = isinstance(column.dtype, pd.ArrowDtype)
    if held.startswith("timedelta"):
        return Amounts(
            seconds_of(pd.to_timedelta(column.astype(object) if is_arrow else column)), "duration"
        )
    if is_arrow or column.dtype.kind != "M":
        codes, distinct = pd.factorize(column)
        moments = np.array([*map(_moment, distinct), None], dtype="datetime64[us]")
        column = pd.Series(moments[codes])
    return Amounts(seconds_of(column), "date")


def _moment(value: Any) -> Any:
    if isinstance(value, pd.Period):
        return np.datetime64(value.asfreq("s", how="start").ordinal, "s")
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC).replace(tzinfo=None)
    return value


def _from_text(text: pd.Series, counts: Array, known: Spelling | None) -> Amounts | None:
    has_digit = np.array(
        [
            len(t) <= LONGEST_AMOUNT and t[0] != "#" and bool(_DIGIT.search(t))
            for t in text.tolist()
        ],
        dtype=bool,
    )
    is_null, is_blank, is_gap = np.zeros((3, len(text)), dtype=bool)
    rest = text[~has_digit]
    is_null[~has_digit] = rest.isin(_NULLS)
    is_blank[~has_digit] = is_null[~has_digit] | rest.str.fullmatch(_PLACEHOLDERS).to_numpy(bool)
    is_gap[~has_digit] = is_blank[~has_digit] | rest.str.fullmatch(_GAP_WORDS).to_numpy(bool)
    spelling, ambiguity = known, ""
    if known is None and np.sum(~is_gap & ~has_digit) <= min(_MOST_WORDS, has_digit.sum() - 1):
        spelling, ambiguity = _best_spelling(text[has_digit], counts[has_digit])
    if spelling is None:
        return None
    values = np.full(len(text), np.nan)
    values[has_digit] = spelling.parse(text[has_digit])
    is_read, words = ~np.isnan(values), text[~is_gap & ~has_digit].tolist()
    unread = text[has_digit & ~is_read].tolist()
    may_be_codes = (known is None and spelling.kind == "number") and _may_be_codes(
        text[is_read], values[is_read], counts[is_read], counts.sum() * np.all(is_read | is_null)
    )
    kinds = text.mask(is_blank & text.ne("none"), MISSING)[~is_read].to_numpy()
    sizes = pd.Series(counts[~is_read]).groupby(kinds, sort=False).sum()
    return Amounts(
        values,
        spelling.kind,
        spelling,
        ambiguity,
        unread=[*unread, ""][0],
        word=[*words, ""][0],
        others=tuple(sizes.sort_values(ascending=False, kind="stable").index),
        may_be_codes=may_be_codes,
    )


def _may_be_codes(text: pd.Series, values: Array, counts: Array, n_plain: int) -> bool:
    """``n_plain`` counts the rows if they hold nothing but these numbers and gaps, or else is 0."""
    cells = text.tolist()
    is_whole = len(cells) > 2 and all(map(str.isdecimal, cells))
    return bool(
        # A word for a gap explains why numbers came as text. Otherwise they may be meant as labels.
        (is_whole and len(cells) <= n_plain / 5)
        or (is_whole and set(map(len, cells)) == {_POSTCODE_DIGITS} and counts.mean() > 2)
        or any(cell[0] == "0" and cell[1:2].isdecimal() for cell in cells)
        or len(np.unique(values)) < len(cells)
    )


def _best_spelling(text: pd.Series, counts: Array) -> tuple[Spelling | None, str]:
    """The spelling that reads the most rows, with an example if another reads them otherwise."""
    step = 1 + len(text) // _JUDGED_VALUES
    sample, shares = text.iloc[::step], counts[::step] / counts[::step].sum()
    readings: dict[Spelling, Array] = {}
    read: dict[Spelling, float] = {}
    for spelling in candidates(sample):
        readings[spelling] = spelling.parse(sample)
        read[spelling] = shares @ ~np.isnan(readings[spelling])
        # Both kinds of decimal mark come first, and then ISO's dates, which have no rival.
        if len(read) in (2, 3) and not all(np.isnan(one).any() for one in readings.values()):
            break
    best = max(read, key=lambda spelling: read[spelling])
    if read[best] < _LEAST_READ:
        return None, ""
    ours = readings[best]
    for other, theirs in readings.items():
        differs = np.abs(ours - theirs) > 0
        if read[other] == read[best] and other.kind == best.kind and _matters(sample, differs):
            k = differs.argmax()
            taken = f"{ours[k]:.12g}" if best.kind == "number" else np.datetime64(int(ours[k]), "s")
            return best, f"{sample.iloc[k]!r} was taken as {taken}"
    return best, ""


def _matters(text: pd.Series, differs: Array) -> bool:
    """Would a second reading change the column, and not just its unit?"""
    is_amount = text.str.fullmatch(r"[^.,/]*[.,]\d{3}\D*").to_numpy(bool)
    if is_amount[differs].all():
        # With commas, no one takes "950" and "1,234" for 950 and 1.234.
        return bool(differs.any() and not differs.all() and text.str.contains(r"\.").any())
    return bool(differs.any())
