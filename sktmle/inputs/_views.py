"""Further views of a column: the calendar of its dates, and the numbers and words in its text."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.inputs._reading import LONGEST_AMOUNT, MISSING, read_labels
from sktmle.inputs._spellings import seconds_of

_DAY = 86_400  # seconds
_WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"
_MANY_ROWS = 1000  # which can afford ten more columns
_EPOCH_YEARS = 30, 65  # from 1970: plain numbers pass for dates if all lie in 2000 to 2035
_EXCEL_EPOCH = 25_569  # a spreadsheet's number for 1 January 1970

# A comma before three digits marks thousands. A point is a decimal one unless others go with it.
_NUMBER = re.compile(
    r"(?:(?<![\w.])-)?"
    r"(?:\d{1,3}(?:,\d{3})+(?:\.\d+)?(?!\d)|(?<!\d\.)\d+\.\d+(?!\.?\d)|\d+)"
)
_LETTERS, _WORD = re.compile(r"[^\W\d_]+|[^\w\s.,]"), re.compile(r"\b[^\W\d_]{2,}\b")
_MOST_NUMBERS, _MOST_WORDS = 4, 20
_MOST_LAYOUTS = 8  # that hold most of the rows, if a number's place in a cell is to mean anything
_RARE = 0.02  # of the rows: a piece that fewer have, or lack, gets no column


@dataclass(frozen=True)
class Calendar:
    """Where each date lies in its day, week, month and year, by the local clock."""

    zone: tzinfo | None = None
    count: float | str = 1.0  # of plain numbers: how many make a second, or how they count days

    @classmethod
    def of_dates(cls, column: pd.Series) -> "Calendar":
        first = column.loc[column.notna().to_numpy()].iloc[0]
        if isinstance(first, str) and re.search(r":[\d.]+ ?[-+]\d\d:?\d\d$", first.strip()):
            first = pd.to_datetime(
                first.strip()[-6:].lstrip(" 0123456789"), errors="coerce", format="%z"
            )
        return cls(getattr(first, "tzinfo", None))

    @classmethod
    def of_numbers(cls, low: float, high: float) -> "Calendar | None":
        """That of numbers in this range, if it is one in which dates are often stored."""
        first, last = (years * 365.25 for years in _EPOCH_YEARS)
        ranges: list[tuple[float | str, float, float]] = [
            *(("digits", 1900_01_01 * more, 2100_01_01 * more) for more in (1, 1e2, 1e4, 1e6)),
            ("spreadsheet", _EXCEL_EPOCH + first, _EXCEL_EPOCH + last),
            *((count, first * _DAY * count, last * _DAY * count) for count in (1, 1e3, 1e6, 1e9)),
        ]
        return next((cls(count=k) for k, a, b in ranges if a <= low and high <= b), None)

    def _seconds(self, values: Array) -> Array:
        if self.count == "digits":
            codes, days = pd.factorize(values, use_na_sentinel=False)
            text = pd.Series([f"{day:.0f}".ljust(14, "0") for day in days])
            moments = pd.to_datetime(text, errors="coerce", format="%Y%m%d%H%M%S")
            return np.asarray(seconds_of(moments)[codes])
        is_serial = isinstance(self.count, str)
        seconds = (values - _EXCEL_EPOCH) * _DAY if is_serial else values / self.count
        if self.zone is None:
            return np.asarray(seconds)
        # Zones' rules are known only for the years that pandas can hold in nanoseconds.
        held = np.clip(np.nan_to_num(seconds), -9e9, 9e9).astype("int64")
        moments = pd.Series(held.astype("datetime64[s]")).dt.tz_localize("UTC")
        local = seconds_of(moments.dt.tz_convert(self.zone).dt.tz_localize(None))
        return np.asarray(seconds + (local - held))

    def parts(self, values: Array, are_chosen: bool = True) -> dict[str, Array]:
        """By name. Until they ``are_chosen``, only those that these dates can tell from a trend."""
        seconds = self._seconds(values)
        gaps = ~(np.abs(seconds) < 1e13)
        if not are_chosen and gaps.mean() > np.isnan(values).mean() + _RARE:
            return {}  # numbers that only lie in the range of dates
        days, clock = np.divmod(np.where(gaps, 0, np.round(seconds)).astype("int64"), _DAY)
        dates, weekday = days.astype("datetime64[D]"), (days + 3) % 7
        of_month, of_year = ((dates - dates.astype(f"datetime64[{u}]")).astype(int) for u in "MY")
        is_full = are_chosen or len(values) >= _MANY_ROWS
        flags = {f"is a {name}": weekday == k for k, name in enumerate(_WEEKDAYS) if is_full}
        by_period = {
            1: _cycle("hour", clock / 3600, 24, is_full),
            7: {"day of the week": weekday + 1, "is at a weekend": weekday > 4, **flags},
            31: {"day of the month": of_month + 1},
            366: _cycle("day of the year", of_year + 1, 365.25, is_full),
        }
        span = np.inf
        if not are_chosen:
            span = np.ptp(days[~gaps]) + 1
            if not np.ptp(of_month[~gaps]):  # these are months, whose weekdays are accidents
                del by_period[7]
        return {
            name: np.where(gaps, np.nan, part)
            for period, parts in by_period.items()
            if span > period
            for name, part in parts.items()
        }


def _cycle(name: str, place: Array, period: float, with_waves: bool) -> dict[str, Array]:
    angle = 2 * np.pi / period * place
    waves = {f"{wave.__name__} of the {name}": wave(angle) for wave in (np.sin, np.cos)}
    return {name: place} | (waves if with_waves else {})


@dataclass(frozen=True)
class Pieces:
    """The first few numbers in each cell, and whether it holds each of the commonest words."""

    n_numbers: int
    words: tuple[str, ...]
    is_laid_out: bool  # as "120/80" and "3h 20m" are, and prose and hashes are not

    @classmethod
    def fit(cls, labels: pd.Series, counts: Array) -> "Pieces":
        """From distinct tidied labels, and the number of rows of each."""
        layouts: Counter[str] = Counter()
        words: Counter[str] = Counter()
        known = [pair for pair in zip(labels, counts.tolist(), strict=True) if pair[0] != MISSING]
        for label, count in known:
            start = _NUMBER.sub("0", label[:LONGEST_AMOUNT])
            layouts[re.sub(r"[^\W\d]+(?: [^\W\d]+)*", "a", start)] += count
        total, usual = layouts.total(), layouts.most_common(_MOST_LAYOUTS)
        n_numbers = max([form.count("0") for form, n in usual if n >= _RARE * total], default=0)
        is_laid_out = n_numbers > 0 and sum(n for _, n in usual) > total / 2
        for label, count in known:
            words.update(dict.fromkeys(_words(label, is_laid_out), count))
        # A word that is a level's alone says no more than the level does.
        own = dict.fromkeys(
            w for label, n in known for w in _words(label, is_laid_out) if n == words[w]
        )
        spread = {word: min(n, total - n) for word, n in words.items() if word not in own}
        common = [w for w in sorted(spread, key=lambda w: -spread[w]) if spread[w] >= _RARE * total]
        return cls(
            min(n_numbers, _MOST_NUMBERS) * is_laid_out, tuple(common[:_MOST_WORDS]), is_laid_out
        )

    def parts(self, column: pd.Series) -> dict[str, Array]:
        rows, labels = read_labels(column)
        table = np.full((len(labels), self.n_numbers + len(self.words)), np.nan)
        for entries, label in zip(table, labels, strict=True):
            numbers = _NUMBER.findall(label[:LONGEST_AMOUNT])[: self.n_numbers]
            entries[: len(numbers)] = [float(number.replace(",", "")) for number in numbers]
            held = set(_words(label, self.is_laid_out)) if self.words and label != MISSING else ()
            entries[self.n_numbers :] = [word in held for word in self.words]
        names = [f"number {k + 1}" for k in range(self.n_numbers)]
        names += [f"has {word[:LONGEST_AMOUNT]!r}" for word in self.words]
        return dict(zip(names, table.T[:, rows], strict=True))


def _words(label: str, is_laid_out: bool) -> list[str]:
    return (_LETTERS if is_laid_out else _WORD).findall(label)
