"""The ways in which text spells numbers, dates and durations.

Each spelling turns tidied text into floats, with NaN wherever it does not apply.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sktmle._typing import Array
from sktmle.exceptions import ignoring

_CURRENCY = r"(?:[a-z]{0,2}\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|kr\.?)"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<before>[-+])? ?(?P<prefix>{_CURRENCY})? ?(?P<sign>[-+])?"
    r"(?P<digits>(?:\d[\d.,' ]*\d|[.,]?\d+)[.,]?(?:e[-+]?\d\d?)?)"
    rf" ?(?:(?P<suffix>{_CURRENCY})|(?P<unit>%|[^\W\d_]{{1,8}}(?:/\w+)?|°[cf]?))?"
    r"(?P<after>-)?(?(open)\))"
)
_TYPESET = str.maketrans("−–’", "--'")
# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: names[:3]
    for names in _MONTH_NAMES
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # June or July
}
_CENTURY = 36_525 * 86_400  # seconds
_PIVOT = 69  # the parser takes two-digit years from this one as the 1900s
_SHORT_YEARS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y", "%b-%y")
_MONTHS_ONLY = ("%b %Y", "%m/%Y")
_TIME_OF_DAY = re.compile(r"[ T,]*%[HIMS].*")  # in a format
_GUESSES = 8  # values from which a date's format is guessed


class Spelling(Protocol):
    kind: ClassVar[str]

    def parse(self, text: pd.Series) -> Array: ...


def tidy(text: str) -> str:
    """Text without its accidents of case, spacing and Unicode form."""
    return " ".join(normalize("NFKC", text).casefold().replace("\x00", "").split())


@dataclass(frozen=True)
class Numbers:
    """With signs, brackets, thousands, one currency, and one unit such as "%" or "kg"."""

    kind: ClassVar[str] = "number"
    decimal: str = "."
    unit: str = ""
    currency: str = ""

    def parse(self, text: pd.Series) -> Array:
        thousands = re.escape("," if self.decimal == "." else ".")
        whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:(?:{thousands}\d\d)*[{thousands}' ]\d{{3}})+)"
        form = re.compile(rf"{whole}(?:{re.escape(self.decimal)}\d*)?(?:e[-+]?\d+)?")
        plain = str.maketrans({",": None, ".": None, "'": None, " ": None} | {self.decimal: "."})

        def value(word: str) -> float:
            found = _amount(word)
            if not found or not form.fullmatch(found["digits"]):
                return {"true": 1.0, "false": 0.0}.get(word, np.nan)
            size = float(found["digits"].translate(plain))
            if size and (_unit(found) != self.unit or _currency(found) not in ("", self.currency)):
                return np.nan  # on another scale
            is_negative = found["open"] or "-" in (found["before"], found["sign"], found["after"])
            return -size if is_negative else size

        return np.array([value(word) for word in text.tolist()], dtype=float)


def _amount(word: str) -> re.Match[str] | None:
    return _AMOUNT.fullmatch(word if word.isascii() else word.translate(_TYPESET))


def _currency(amount: re.Match[str]) -> str:
    return amount["prefix"] or amount["suffix"] or ""


def _unit(amount: re.Match[str]) -> str:
    unit = amount["unit"] or ""
    return unit.removesuffix("s") if len(unit) > 2 else unit


@dataclass(frozen=True)
class Dates:
    """ISO 8601, and one further format, with or without its time of day."""

    kind: ClassVar[str] = "date"
    format: str = "ISO8601"
    first_year: int = _PIVOT  # of the two-digit years that are in the 1900s

    def parse(self, text: pd.Series) -> Array:
        text, seconds = _in_english(text), np.full(len(text), np.nan)
        day = _TIME_OF_DAY.sub("", self.format)
        times = [] if day == "ISO8601" else [day, f"{day} %H:%M", f"{day} %H:%M:%S"]
        # A bare number is no date, and nor is a code such as 7422-09.
        is_iso = text.str.match(r"\d{4}[-/.]\d+[-/.]\d|(?:19|20)\d\d[-/]\d").to_numpy(bool)
        for form in dict.fromkeys([self.format, *times, "ISO8601"]):
            rows = np.isnan(seconds) & (is_iso | (form != "ISO8601"))
            if not rows.any():
                continue
            dates = pd.to_datetime(text[rows], format=form, errors="coerce", utc=True)
            if form != "ISO8601" and "%d" not in form:
                dates = dates.where(dates.dt.year.between(1900, 2099))
            is_late = ("%y" in form) & dates.dt.year.ge(2000 + self.first_year).to_numpy()
            seconds[rows] = seconds_of(dates) - _CENTURY * is_late
        return seconds


def _in_english(text: pd.Series) -> pd.Series:
    """Dates with English month names, and with quarters and East Asian forms as ISO's."""
    if not text.str.contains(r"[^\d\s:./+tz-]").any():
        return text.str.upper()
    word = r"(?:\bde )?([^\W\d]{3,})\.?(?: de\b)?"
    text = text.str.replace(word, lambda found: _MONTHS.get(found[1], found[0]), regex=True)
    quarter = r"^(?:(\d{4})[ -]?q([1-4])|q([1-4])[ /-]?(\d{4}))$"
    text = text.str.replace(
        quarter, lambda q: f"{q[1] or q[4]}-{3 * int(q[2] or q[3]) - 2:02}", regex=True
    )
    text = text.str.replace(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", regex=True)
    text = text.str.replace(r"(?<=\d)(?:st|nd|rd|th|er|\.(?= ))", "", regex=True)
    return text.str.title().str.replace(r"[AP]m$|Utc$|Gmt$", lambda m: m[0].upper(), regex=True)


@dataclass(frozen=True)
class Durations:
    """Such as "13:45" and "2 days 03:00:00". A time of day counts from midnight."""

    kind: ClassVar[str] = "duration"
    has_seconds: bool = True  # beside "1:02:10", a "59:30" could be hours or minutes

    def parse(self, text: pd.Series) -> Array:
        if self.has_seconds:
            text = text.where(text.str.contains(r"\d:\d\d:\d\d"))
        else:
            text = (text + ":00").where(text.str.fullmatch(r"\d+:\d\d"))
        return seconds_of(pd.to_timedelta(text, errors="coerce"))


def seconds_of(times: pd.Series) -> Array:
    """Durations, or dates since 1970, without passing through nanoseconds, which end in 2262."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    values = times.to_numpy()
    start = np.zeros((), values.dtype)
    return np.asarray((values - start) / np.timedelta64(1, "s"), dtype=float)


def candidates(text: pd.Series) -> Iterator[Spelling]:
    """The spellings worth trying on this text. Of two that read as much, the first is preferred."""
    amounts = [found for word in text if (found := _amount(word))]
    unit = _commonest(map(_unit, amounts))
    currency = _commonest(filter(None, map(_currency, amounts)))
    # Among many whole numbers, "1.234" is probably thousands.
    n_whole = text.str.fullmatch(r"[1-9]\d{1,2}").sum()
    has_whole = n_whole >= max(2, len(text) / 20) and text.str.contains(r"\.").any()
    yield from (Numbers(decimal, unit, currency) for decimal in (",." if has_whole else ".,"))
    yield Dates()
    words = _in_english(text.iloc[:: 1 + len(text) // _GUESSES])
    # Points go with the day first, and slashes most often with the month.
    order = (True, False) if words.str.match(r"\d+\.").any() else (False, True)
    with ignoring("Parsing dates in", UserWarning):
        guesses = [guess_datetime_format(word, first) for first in order for word in words]
    # A guess can name one field twice, where two of a date's numbers are equal.
    fields = {guess: re.findall("%.", guess) for guess in guesses if guess}
    usable = [
        guess
        for guess, named in fields.items()
        if len(set(named)) == len(named) and re.search("%[mbB]", guess) and "%Y" in named
    ]
    # The guess takes "May" for a full name, and every month here is short.
    usable = [guess.replace("%B", "%b") for guess in usable]
    # No one writes the year first and then the day.
    forms = dict.fromkeys(
        g for g in [*usable, *_SHORT_YEARS, *_MONTHS_ONLY] if not re.match(r"%Y.?%d", g)
    )
    for form in forms:  # a format is slow to fail, so each must first read a part of some cell
        day = _TIME_OF_DAY.sub("", form)
        if pd.to_datetime(words, format=day, errors="coerce", exact=False).notna().any():
            yield Dates(form, _first_year(text, form))
    yield from map(Durations, (True, False))


def _commonest(values: Iterable[str]) -> str:
    return next(iter(Counter(values).most_common(1)), ("",))[0]


def _first_year(text: pd.Series, form: str) -> int:
    """Two-digit years run on from their widest gap, so that 58 and 70 are in one century."""
    seconds = Dates(form).parse(text) if "%y" in form else np.empty(0)
    years = np.unique(pd.to_datetime(seconds[~np.isnan(seconds)], unit="s").year % 100)
    if not np.any(years >= _PIVOT):
        return _PIVOT
    return int(min(years[np.diff(years, prepend=years[-1] - 100).argmax()], _PIVOT))
