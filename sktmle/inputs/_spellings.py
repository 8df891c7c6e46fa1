"""The ways in which text spells numbers, dates and durations.

Each spelling turns tidied text into floats, with NaN wherever it does not apply.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sktmle._typing import Array

_CURRENCY = r"(?:[a-z]{0,2}\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|kr\.?)"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<before>[-+])? ?{_CURRENCY}? ?(?P<sign>[-+])?"
    r"(?P<digits>(?:\d[\d.,' ]*\d|[.,]?\d+)[.,]?(?:e[-+]?\d+)?)"
    rf" ?(?:{_CURRENCY}|(?P<unit>%|[^\W\d_]{{1,8}}(?:/\w+)?|°[cf]?))?(?P<after>-)?(?(open)\))"
)
# English, then the German, French, Spanish, Italian, Portuguese and Dutch beginnings that differ.
_MONTHS = {
    "Jan": "jan|jän|ene|gen",
    "Feb": "feb|fév|fev",
    "Mar": "mar|mär|mrz|maa|mrt",
    "Apr": "apr|avr|abr",
    "May": "may|mai|mag|mei",
    "Jun": "jun|juin|giu",
    "Jul": "jul|juil|lug",
    "Aug": "aug|aoû|aou|ago",
    "Sep": "sep|set",
    "Oct": "oct|okt|ott|out",
    "Nov": "nov",
    "Dec": "dec|dez|déc|dic",
}
_SHORT_YEARS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y", "%b-%y", "%b %Y")
_GUESSES = 8  # values from which a date's format is guessed


class Spelling(Protocol):
    kind: ClassVar[str]

    def parse(self, text: pd.Series) -> Array: ...


def tidy(text: pd.Series) -> pd.Series:
    """Text without its accidents of case, spacing and Unicode form."""
    text = text.str.normalize("NFKC").str.casefold().str.replace("\x00", "", regex=False)
    return text.str.split().str.join(" ")


@dataclass(frozen=True)
class Numbers:
    """With signs, brackets, thousands, a currency, and one ``unit`` such as "%" or "kg"."""

    kind: ClassVar[str] = "number"
    decimal: str = "."
    unit: str = ""

    def parse(self, text: pd.Series) -> Array:
        thousands = re.escape("," if self.decimal == "." else ".")
        whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:(?:{thousands}\d\d)*[{thousands}' ]\d{{3}})+)"
        form = re.compile(rf"{whole}(?:{re.escape(self.decimal)}\d*)?(?:e[-+]?\d+)?")
        plain = str.maketrans({",": None, ".": None, "'": None, " ": None} | {self.decimal: "."})

        def value(word: str) -> float:
            found = _amount(word)
            if (
                not found
                or _unit(found) not in ("", self.unit)
                or not form.fullmatch(found["digits"])
            ):
                return {"true": 1.0, "false": 0.0}.get(word, np.nan)
            is_negative = found["open"] or "-" in (found["before"], found["sign"], found["after"])
            return float(found["digits"].translate(plain)) * (-1 if is_negative else 1)

        return np.array([value(word) for word in text], dtype=float)


def _amount(word: str) -> re.Match[str] | None:
    return _AMOUNT.fullmatch(word.replace("−", "-").replace("–", "-").replace("’", "'"))


def _unit(amount: re.Match[str]) -> str:
    unit = amount["unit"] or ""
    return unit.removesuffix("s") if len(unit) > 2 else unit


@dataclass(frozen=True)
class Dates:
    """ISO 8601, and one further format, with or without its time of day."""

    kind: ClassVar[str] = "date"
    format: str = "ISO8601"

    def parse(self, text: pd.Series) -> Array:
        text, seconds = _in_english(text), np.full(len(text), np.nan)
        day = re.sub(r"[ T,]*%[HIMS].*", "", self.format)
        times = [] if day == "ISO8601" else [day, f"{day} %H:%M", f"{day} %H:%M:%S"]
        is_iso = text.str.match(r"\d{4}[-/.]\d").to_numpy(bool)  # a bare number is no date
        for form in dict.fromkeys([self.format, *times, "ISO8601"]):
            rows = np.isnan(seconds) & (is_iso | (form != "ISO8601"))
            dates = pd.to_datetime(text[rows], format=form, errors="coerce", utc=True)
            seconds[rows] = seconds_of(dates)
        return seconds


def _in_english(text: pd.Series) -> pd.Series:
    """Dates with English month names, and with quarters and East Asian forms as ISO's."""
    if not text.str.contains(r"[^\d\s:./+tz-]").any():
        return text.str.upper()
    for month, stems in _MONTHS.items():
        name = rf"(?:de )?(?<![^\W\d])(?:{stems})[^\W\d]{{0,7}}\.?(?: de\b)?"
        text = text.str.replace(name, month, regex=True)
    for quarter in range(4):
        first = rf"\g<1>\g<2>-{3 * quarter + 1:02}"
        forms = rf"^(?:(\d{{4}})[ -]?q{quarter + 1}|q{quarter + 1}[ /-]?(\d{{4}}))$"
        text = text.str.replace(forms, first, regex=True)
    text = text.str.replace(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", regex=True)
    text = text.str.replace(r"(?<=\d)(?:st|nd|rd|th|er|\.(?= ))", "", regex=True)
    return text.str.title().str.replace(r"[AP]m$|Utc$|Gmt$", lambda m: m[0].upper(), regex=True)


@dataclass(frozen=True)
class Durations:
    """Such as "13:45" and "2 days 03:00:00". A time of day counts from midnight."""

    kind: ClassVar[str] = "duration"

    def parse(self, text: pd.Series) -> Array:
        text = text.where(text.str.contains(r"\d:\d\d"))
        text = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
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
    units = pd.Series([_unit(found) for word in text if (found := _amount(word))], dtype=object)
    unit = units[units != ""].mode().iloc[0] if (units != "").mean() > 0.5 else ""
    # Among whole numbers, "1.234" is probably thousands.
    has_whole = text.str.fullmatch(r"-?[1-9]\d{1,2}").any() and text.str.contains(r"\.").any()
    yield from (Numbers(decimal, unit) for decimal in (",." if has_whole else ".,"))
    yield Dates()
    words = _in_english(text.iloc[:: 1 + len(text) // _GUESSES])
    # Points go with the day first, and slashes most often with the month.
    order = (True, False) if words.str.match(r"\d+\.").any() else (False, True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parsing dates in", UserWarning)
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
    forms = dict.fromkeys(g for g in [*usable, *_SHORT_YEARS] if not re.match(r"%Y.?%d", g))
    yield from map(Dates, forms)
    yield Durations()
