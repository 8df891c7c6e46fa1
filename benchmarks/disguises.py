"""A confounder, and the many ways in which a table may hold it.

Each family draws some raw values, the number ``z`` through which they act, and one spelling. The
package has a parser for few of these spellings.
"""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

SYLLABLES = [a + b for a in "bdfgklmnprstvz" for b in "aeiou"]
DIGIT_WORDS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
ROMAN = {"M": 1000, "CM": 900, "D": 500, "CD": 400, "C": 100, "XC": 90, "L": 50, "XL": 40}
ROMAN |= {"X": 10, "IX": 9, "V": 5, "IV": 4, "I": 1}


def roman(value):
    text = ""
    for letters, size in ROMAN.items():
        count, value = divmod(value, size)
        text += letters * count
    return text


def name_of(number):
    return "".join(SYLLABLES[k] for k in np.random.default_rng(number).integers(70, size=3))


def hashed(value):
    return hashlib.sha256(str(value).encode()).hexdigest()[:10]


def abbreviated(value):
    return f"{value / 1000:.1f}k" if value >= 1000 else str(value)


# Each takes a whole number from 1 up, and a coin that falls anew for each row.
AMOUNTS = {
    "plain": lambda v, coin: v,
    "thousands": lambda v, coin: f"{37 * v:,}",
    "German price": lambda v, coin: f"{v * 1.37:,.2f} €".translate(str.maketrans(",.", ".,")),
    "unit": lambda v, coin: f"{v / 10} kg",
    "two units": lambda v, coin: f"{v / 10} kg" if coin < 0.6 else f"{v * 0.22:.1f} lb",
    "two currencies": lambda v, coin: f"${v}" if coin < 0.7 else f"¥{150 * v}",
    "abbreviated": lambda v, coin: abbreviated(v),
    "bytes": lambda v, coin: f"{v} MB" if v < 1024 else f"{v / 1024:.2f} GB",
    "range": lambda v, coin: f"{v // 20 * 20}-{v // 20 * 20 + 19}",
    "interval": lambda v, coin: pd.Interval(v // 20 * 20, v // 20 * 20 + 20),
    "censored": lambda v, coin: "<300" if v < 300 else ">1500" if v > 1500 else str(v),
    "hours and minutes": lambda v, coin: f"{v // 60}h {v % 60}m",
    "ISO duration": lambda v, coin: f"PT{v // 60}H{v % 60}M" if v >= 60 else f"PT{v}M",
    "feet and inches": lambda v, coin: f"{v // 240}'{v % 240 // 20}\"",
    "fraction": lambda v, coin: f"{v * (k := 1 + int(9 * coin))}/{k}",
    "approximate": lambda v, coin: ("about ", "~", "ca. ", "")[int(4 * coin)] + str(v),
    "in a sentence": lambda v, coin: f"{name_of(int(coin * 500))} ordered {v} items",
    "JSON": lambda v, coin: json.dumps({"id": int(coin * 1e6), "size": v}),
    "dictionary": lambda v, coin: {"size": v},
    "address": lambda v, coin: f"/shop/{name_of(int(coin * 40))}?page=2&price={v}",
    "mixed types": lambda v, coin: v if coin < 0.4 else float(v) if coin < 0.7 else f" {v} ",
    "bytes of text": lambda v, coin: str(v).encode(),
    "version": lambda v, coin: f"v{v // 400}.{v % 400 // 20}.{v % 20}",
    "hexadecimal": lambda v, coin: hex(v),
    "binary": lambda v, coin: f"0b{v:b}",
    "Roman": lambda v, coin: roman(v),
    "digits in words": lambda v, coin: " ".join(DIGIT_WORDS[int(d)] for d in str(v)),
    "Arabic digits": lambda v, coin: str(v).translate({48 + k: 0x660 + k for k in range(10)}),
    "tally": lambda v, coin: "*" * (1 + v // 25),
    "list": lambda v, coin: ["item"] * (1 + v // 100),
}
MOMENTS = {
    "timestamp": lambda t: t,
    "zone": lambda t: t.tz_localize("Etc/GMT-9"),
    "Python": lambda t: list(t.to_pydatetime()),
    "ISO": lambda t: t.strftime("%Y-%m-%dT%H:%M:%S"),
    "offset": lambda t: t.strftime("%Y-%m-%d %H:%M:%S-07:00"),
    "American": lambda t: t.strftime("%m/%d/%Y %I:%M %p"),
    "German": lambda t: t.strftime("%d.%m.%Y %H:%M"),
    "mail": lambda t: t.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    "log": lambda t: t.strftime("[%d/%b/%Y:%H:%M:%S +0000]"),
    "file name": lambda t: t.strftime("IMG_%Y%m%d_%H%M%S.jpg"),
    "week date": lambda t: t.strftime("%G-W%V-%u %Hh"),
    "day of the year": lambda t: t.strftime("%Y/%j/%H"),
    "Unix seconds": lambda t: t.as_unit("s").asi8,
    "Unix milliseconds": lambda t: t.as_unit("ms").asi8,
    "spreadsheet": lambda t: t.as_unit("s").asi8 / 86_400 + 25_569,
    "Julian day": lambda t: t.to_julian_date(),
    "hours since launch": lambda t: (t - t.min()) // pd.Timedelta(hours=1),
    "digits": lambda t: t.strftime("%Y%m%d%H").astype("int64"),
}
CYCLES = {
    "trend": lambda t: t.asi8,
    "weekend": lambda t: t.day_of_week >= 5,
    "Tuesday": lambda t: t.day_of_week == 1,
    "evening": lambda t: t.hour >= 18,
    "season": lambda t: np.cos(t.day_of_year / 58),
    "payday": lambda t: t.day >= 25,
}
# Each takes the number of a level, and a coin.
LABELS = {
    "names": lambda k, coin: name_of(k),
    "whole numbers": lambda k, coin: 100 + k,
    "postcodes": lambda k, coin: 10_000 + 7919 * k % 89_000,
    "floats": lambda k, coin: float(k),
    "decimal codes": lambda k, coin: round(250 + k / 100, 2),
    "padded": lambda k, coin: f"{k:05}",
    "hashes": lambda k, coin: hashed(k),
    "case matters": lambda k, coin: name_of(k // 2).upper() if k % 2 else name_of(k // 2),
    "case is noise": lambda k, coin: name_of(k).upper() if coin < 0.3 else name_of(k),
    "prefix of an order number": lambda k, coin: f"{name_of(k).upper()}-{int(coin * 1e6)}",
    "mail domain": lambda k, coin: f"{name_of(int(coin * 1e6))}@{name_of(k)}.example",
    "in a note": lambda k, coin: f"{name_of(int(coin * 999))} via {name_of(k)} {hashed(coin)}",
    "leading digits": lambda k, coin: (100 + k) * 10**6 + int(coin * 1e6),
    "last digits": lambda k, coin: int(coin * 1e5) * 1000 + k,
    "tuples": lambda k, coin: (name_of(k // 4), k % 4),
}
WORDS = "never", "refused", "none", "wifi", "unlimited", "n/a"
CONTAINERS = "as it is", "as it is", "category", "text", "object"


def _pick(rng, options):
    return list(options)[rng.integers(len(options))]


def amount(rng, n):
    z, name = rng.normal(size=n), _pick(rng, AMOUNTS)
    values = np.exp(6.5 + 0.6 * z).astype(int) + 1
    return name, list(map(AMOUNTS[name], values.tolist(), rng.random(n))), z


def moment(rng, n):
    seconds = rng.integers(_pick(rng, [60, 400, 1500]) * 86_400, size=n)
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(seconds, "s")
    name, cycle = _pick(rng, MOMENTS), _pick(rng, CYCLES)
    return f"{name} ({cycle})", MOMENTS[name](times), np.asarray(CYCLES[cycle](times), float)


def label(rng, n):
    count, name = _pick(rng, [4, 20, 60, 250]), _pick(rng, LABELS)
    sizes = 1 / np.arange(1, count + 1) ** _pick(rng, [0, 1])  # even, or with many rare levels
    levels = rng.choice(count, n, p=rng.permutation(sizes / sizes.sum()))
    cells = list(map(LABELS[name], levels.tolist(), rng.random(n)))
    return f"{name} ({count} levels)", cells, rng.normal(size=count)[levels]


def word_among_amounts(rng, n):
    name, cells, _ = amount(rng, n)
    word, kind = _pick(rng, WORDS[:-1]), rng.choice(3, n, p=[0.7, 0.15, 0.15])
    cells = [(cell, word, None)[k] for cell, k in zip(cells, kind, strict=True)]
    return f"{name}, and {word!r}", cells, 1.0 * (kind == 1)


FAMILIES = [amount] * 4 + [moment] * 3 + [label] * 3 + [word_among_amounts]


@dataclass(frozen=True)
class Case:
    """The true effect is 1. The column named "raw" holds z."""

    family: str
    spelling: str
    X: pd.DataFrame
    T: np.ndarray
    Y: np.ndarray

    @classmethod
    def draw(cls, seed, confounds=True, sizes=(1000, 2000, 4000)):
        """Unless it ``confounds``, z acts on only one of T and Y, or on neither."""
        rng = np.random.default_rng([seed, confounds])
        n, family, container = (_pick(rng, options) for options in (sizes, FAMILIES, CONTAINERS))
        spelling, cells, z = family(rng, n)
        column = pd.Series(cells)
        if container == "text" or (container == "category" and isinstance(cells[0], list | dict)):
            column = column.map(str, na_action="ignore")
        if container in ("category", "object"):
            column = column.astype(container)
        z, x = (z - z.mean()) / (z.std() or 1), rng.normal(size=(n, 3))
        on_t, on_y = rng.uniform(0.3, 0.9), rng.uniform(0.5, 1.5) * _pick(rng, [-1, 1])
        if not confounds:
            on_t, on_y = _pick(rng, [(on_t, 0), (0, on_y), (0, 0)])
        T = rng.random(n) < expit(on_t * z + 0.4 * x[:, 0] - 0.3 * x[:, 1])
        Y = T + on_y * z + x[:, 0] + 0.5 * x[:, 2] + rng.normal(size=n)
        X = pd.DataFrame(x, columns=["a", "b", "c"]).assign(raw=column)
        return cls(
            family.__name__.replace("_", " "), f"{spelling}, {container}, n = {n:,}", X, T, Y
        )
