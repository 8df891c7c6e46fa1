"""Ways to sort the rows of a raw column into groups, which owe nothing to how it was read."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sktmle._typing import Array
from sktmle.inputs import read_labels, read_vectors

_FEW_VALUES = 10  # whose own groups show all that there is to see
_RUNS = 8  # of an order, each of which holds enough rows to show a weak trend
_NEIGHBOURS = 6  # rows to a short run, which follows any cycle or code that is coarser than it is
_CHARACTERS = 100  # of a cell, from which its parts are taken
_PLACES = 6  # among a cell's first characters, numbers and words
_COMMON_WORDS = 30
_DAY = 86_400
_DIGITS, _LETTERS = re.compile(r"\d+"), re.compile(r"[^\W\d_]+|[^\w\s]")
_NO_DIGITS = str.maketrans("0123456789", " " * 10)
# A date's numbers show its weekday only together, so dates are looked for inside any text.
_YEAR = r"((?:19|20)\d\d)"
_DATES = {
    "%Y %m %d": rf"{_YEAR}\D?(\d\d)\D?(\d\d)",
    "%Y %j": rf"{_YEAR}\D(\d{{3}})(?!\d)",
    "%d %b %Y": rf"(\d\d?)\W?([a-zA-Z]{{3}})[a-zA-Z]*\W?{_YEAR}",
    "%b %d %Y": rf"([a-zA-Z]{{3}})[a-zA-Z]*\W?(\d\d?)\W+{_YEAR}",
    "%d %m %Y": rf"(\d\d?)\W(\d\d?)\W{_YEAR}",
    "%m %d %Y": rf"(\d\d?)\W(\d\d?)\W{_YEAR}",
}


class Aspect(NamedTuple):
    words: str  # as in "its last digits"
    remedy: str


_AS_LABELS = Aspect("its exact values", "If they are labels, give it the category dtype")
_AS_LEVELS = Aspect("its exact values", "Add columns that describe its levels")
_BY_SIZE = Aspect("its size", "Add a transform of it, or use more flexible learners")
_BY_CYCLE = Aspect("its last digits or a cycle", "Add the part that repeats as a column")
_BY_CALENDAR = Aspect("the calendar", "Add the weekday, hour or season that matters as a column")
_BY_ORDER = Aspect("its order", "Convert it to the number or date that it stands for")
_BY_NUMBERS = Aspect("the numbers in it", "Convert it to numbers in one unit, a column for each")
_BY_WORDS = Aspect("the words or letters in it", "Split the parts that matter into columns")


@dataclass(frozen=True)
class Groupings:
    """Those of one column. Rows are summed by their distinct values, and those by their groups."""

    values: Array  # each row's position among the distinct values
    aspects: list[Aspect]
    groups: Array  # groupings by distinct values: numbers that run on from one grouping to the next

    @classmethod
    def of(cls, column: pd.Series) -> "Groupings | None":
        if read_vectors(column) is not None:
            return None
        is_time = column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype)
        if is_time or column.dtype.kind in "biuf":
            if column.dtype.kind in "iu" and (column > 2**53).any():  # beyond a float's digits
                column = column - column.min()
            numbers = _seconds(column) if is_time else column.to_numpy(float, na_value=np.nan)
            distinct, values = np.unique(numbers, return_inverse=True)
            more = _of_numbers(distinct, np.bincount(values), is_time)
        else:
            values, labels = read_labels(column, is_tidied=False)
            more = _of_text(labels, np.bincount(values))
            if isinstance(column.dtype, pd.CategoricalDtype):
                places = pd.Series(column.cat.codes.to_numpy(float)).groupby(values).first()
                more = iter([*_runs(_BY_ORDER, places.to_numpy(), np.bincount(values)), *more])
        n_values = values.max() + 1
        found = [] if n_values <= _FEW_VALUES else list(more)
        if n_values < len(values):
            is_number = column.dtype.kind in "iuf"
            found.append((_AS_LABELS if is_number else _AS_LEVELS, np.arange(n_values)))
        if not found:
            return None
        groups = np.array([codes for _, codes in found], dtype=np.int32)
        groups[1:] += np.cumsum(groups.max(axis=1) + 1, dtype=np.int32)[:-1, None]
        return cls(values, [aspect for aspect, _ in found], groups)

    @cached_property
    def _sums(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        return _summing(self.values[None]), _summing(self.groups)

    def totals(self, table: Array) -> Array:
        """The sum of the table's rows in each group."""
        by_value, by_group = self._sums
        return np.asarray(by_group @ (by_value @ table))

    def by_grouping(self, of_groups: Array) -> Array:
        return np.asarray(np.add.reduceat(of_groups, self.groups.min(axis=1)))


def _summing(groups: Array) -> sparse.csc_array:
    """The matrix that adds each item to its group in each row of ``groups``."""
    starts = np.arange(groups.shape[1] + 1) * len(groups)
    return sparse.csc_array((np.ones(groups.size), groups.T.ravel(), starts))


def _seconds(times: pd.Series) -> Array:
    values = (times.dt.tz_localize(None) if times.dtype.kind == "M" else times).to_numpy()
    return np.asarray((values - np.zeros((), values.dtype)) / np.timedelta64(1, "s"))


def _runs(aspect: Aspect, keys: Array, sizes: Array) -> Iterator[tuple[Aspect, Array]]:
    """Long runs and short runs of rows in the order of their keys. Equal keys stay together."""
    codes = np.unique(keys, return_inverse=True)[1]
    own = np.bincount(codes, sizes)
    middles = np.cumsum(own) - own / 2
    for length in (own.sum() / _RUNS, _NEIGHBOURS):
        yield aspect, (middles // length).astype(int)[codes]


def _of_numbers(distinct: Array, sizes: Array, is_time: bool) -> Iterator[tuple[Aspect, Array]]:
    yield from _runs(_BY_CALENDAR if is_time else _BY_SIZE, distinct, sizes)
    is_known = np.abs(distinct) < 1e18
    numbers = np.where(is_known, distinct, distinct[is_known.argmax()] if is_known.any() else 0)
    periods: set[float] = set()
    if is_time or np.median(numbers) > 1000 * _DAY:
        periods |= {_DAY, 7 * _DAY, 365.25 * _DAY}
    if not is_time and np.allclose(100 * numbers[:100], np.round(100 * numbers[:100]), 0, 1e-4):
        periods |= {1, 7, 10, 24, 100, 1000}  # as in prices, counts of days or hours, and codes
    elif not is_time and np.median(numbers) > np.ptp(numbers):
        periods |= {1, 7}  # days since some distant start
    for period in sorted(periods):
        if np.ptp(numbers) > period:
            place = np.round(numbers % period / period, 6)
            yield from _runs(_BY_CALENDAR if is_time else _BY_CYCLE, place, sizes)


def _of_text(labels: pd.Series, sizes: Array) -> Iterator[tuple[Aspect, Array]]:
    whole = labels.tolist()
    cells, lengths = [label[:_CHARACTERS] for label in whole], np.array([*map(len, whole)])
    if np.isfinite(pd.to_numeric(labels[:: 1 + len(labels) // 20], errors="coerce")).mean() > 0.5:
        plain = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
        yield from _of_numbers(plain, sizes, is_time=False)
    yield from _of_dates_inside(cells, sizes)
    forwards, backwards = np.array(cells), np.array([cell[::-1] for cell in cells])
    places = np.unique(forwards, return_inverse=True)[1]
    for keys in (places, lengths * len(cells) + places, backwards):
        yield from _runs(_BY_ORDER, keys, sizes)
    yield next(_runs(_BY_WORDS, lengths, sizes))
    for text, count in ((forwards, _PLACES), (backwards, 2)):
        for letters in text.view(np.uint32).reshape(len(cells), -1).T[:count]:
            if np.ptp(letters):
                yield _BY_WORDS, pd.factorize(letters)[0]
    numbers = list(map(_DIGITS.findall, cells))
    if any(numbers):
        for digits in (np.array([*map("".join, numbers)], dtype=object), *_by_place(numbers)):
            codes, distinct = pd.factorize(digits)
            keys = np.array([float(one or "nan") for one in distinct])[codes]
            yield from _runs(_BY_NUMBERS, keys, sizes)
    # Without their digits, most cells are alike, and need splitting only once.
    form, forms = pd.factorize(np.array([label.translate(_NO_DIGITS) for label in whole], object))
    words = list(map(_LETTERS.findall, forms))
    for own in _by_place(words):
        yield _BY_WORDS, pd.factorize(own)[0][form]
    held, counts = [dict.fromkeys(map(str.lower, own)) for own in words], Counter[str]()
    for distinct, size in zip(held, np.bincount(form, sizes).tolist(), strict=True):
        counts.update(dict.fromkeys(distinct, size))
    total = sizes.sum()
    for word in sorted(counts, key=lambda word: abs(2 * counts[word] - total))[:_COMMON_WORDS]:
        if counts[word] < total:
            yield _BY_WORDS, np.array([word in own for own in held], dtype=int)[form]


def _of_dates_inside(cells: list[str], sizes: Array) -> Iterator[tuple[Aspect, Array]]:
    for form, pattern in _DATES.items():
        search = re.compile(pattern).search
        if np.mean([bool(search(cell)) for cell in cells[:: 1 + len(cells) // 20]]) > 0.5:
            text = [" ".join(found.groups()) if (found := search(cell)) else "" for cell in cells]
            dates = pd.to_datetime(pd.Series(text), format=form, errors="coerce")
            yield from _of_numbers(_seconds(dates), sizes, is_time=True)


def _by_place(parts: list[list[str]]) -> Iterator[Array]:
    """Each cell's part at each of the first places, and at the last if that differs, or else ""."""
    flat, counts = np.array([*chain(*parts), ""], dtype=object), np.array([*map(len, parts)])
    ends = np.cumsum(counts)
    for place in range(min(counts.max(), _PLACES)):
        yield flat[np.where(place < counts, ends - counts + place, -1)]
    if np.ptp(counts) or counts[0] > _PLACES:
        yield flat[np.where(counts > 0, ends - 1, -1)]
