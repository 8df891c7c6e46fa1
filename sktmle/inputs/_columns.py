"""How each kind of column becomes finite numbers.

Stored encoders may lack the fields that have defaults, so those defaults must not change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._reading import MISSING, Amounts, read_amounts, read_labels, read_vectors
from sktmle.inputs._spellings import Spelling
from sktmle.inputs._views import Calendar, Pieces

_JUDGED_ROWS = 5000  # enough to place a fence, and quick on a long column
# Extreme values flatten a column once they make its standard deviation this many times larger.
_FLATTENED = 4


@dataclass(frozen=True)
class Fence:
    """Limits that hold the bulk of a column, and the centre and scale within them."""

    limits: tuple[float, float]
    centre: float
    scale: float


@dataclass(frozen=True)
class Numeric:
    """The standardised values; then, if needed, a flag for gaps and the values within a fence."""

    names: list[str]
    centre: float
    scale: float
    kind: str = ""
    spelling: Spelling | None = None
    fence: Fence | None = None
    had_unread: bool = False  # values that the spelling cannot read are then no surprise

    @classmethod
    def fit(cls, name: str, amounts: Amounts) -> "Numeric":
        known = _finite(amounts.values, name)[~np.isnan(amounts.values)]
        names = [name, f"{name} is missing"] if len(known) < len(amounts.values) else [name]
        if not len(known):
            return cls(names, 0.0, 1.0)
        centre, scale = _centre_and_scale(known)
        if fence := _fence(known, scale):
            names.append(f"{name} without its extremes")
        kind, spelling, had_unread = amounts.kind, amounts.spelling, bool(amounts.unread)
        return cls(names, centre, scale, kind, spelling, fence=fence, had_unread=had_unread)

    @property
    def description(self) -> str:
        if not self.kind:
            return "empty"
        text = f"{self.kind}s in text" if self.spelling else f"{self.kind}s"
        return f"{text}, with extreme values" if self.fence else text

    def encode(self, column: pd.Series) -> Array:
        return self.encode_values(self.values(column))

    def encode_values(self, values: Array) -> Array:
        gaps = np.isnan(values)
        outputs = [np.where(gaps, 0.0, (values - self.centre) / self.scale), gaps]
        outputs = outputs[: len(self.names) - bool(self.fence)]
        if fence := self.fence:
            inside = (np.clip(values, *fence.limits) - fence.centre) / fence.scale
            outputs.append(np.where(gaps, 0.0, inside))
        return np.column_stack(outputs)

    def values(self, column: pd.Series) -> Array:
        name, amounts = self.names[0], read_amounts(column, self.spelling)
        if amounts is None and not (self.kind and column.map(str).str.contains(r"\d").any()):
            return np.full(len(column), np.nan)  # nothing but words, or nothing was fitted
        if amounts is None or (
            self.kind not in ("", amounts.kind) and not np.isnan(amounts.values).all()
        ):
            raise ValueError(
                f"Column {name!r} of X held {self.kind or 'number'}s when it was fitted, and now "
                f"holds values such as {column.dropna().iloc[0]!r}."
            )
        if amounts.ambiguity:
            message = f"Column {name!r} of X can be read in two ways, and {amounts.ambiguity}."
            warn(message, DataWarning)
        if amounts.unread and not self.had_unread:
            warn(
                f"Column {name!r} of X has values, such as {amounts.unread!r}, that are not "
                "spelled as the fitted ones were. They count as gaps.",
                DataWarning,
            )
        return _finite(amounts.values, name)

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        name = self.names[0]
        if self.names[k] == f"{name} is missing":
            return f"{name} present", f"{name} missing"
        values = np.nan_to_num(self.values(column), nan=self.centre)
        low, high = values[below].max(), values[~below].min()
        if self.kind == "number" and np.isin(values, (0, 1)).all():
            return f"{name} == 0", f"{name} == 1"
        if self.kind == "date":
            text = str(np.datetime64(int(low), "s")).removesuffix("T00:00:00")
        elif self.kind == "duration":
            text = str(pd.Timedelta(seconds=low)).removesuffix(" 00:00:00")
        else:  # the shortest number that makes the same cut
            cuts = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 16))
            text = f"{next((c for c in cuts if low <= c < high and high - low != 1), low):.15g}"
        return f"{name} <= {text}", f"{name} > {text}"


def _finite(values: Array, name: str) -> Array:
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} of X holds infinity. Correct it, or mark it as NaN.")
    return values


def _centre_and_scale(values: Array) -> tuple[float, float]:
    return float(np.median(values)), _spread(values) or 1.0


def _spread(values: Array) -> float:
    # Dividing by a power of two is exact, and keeps the largest float's square finite.
    unit = 2.0 ** (np.frexp(max(values.max(), -values.min()))[1] - 1)
    return float((values / unit).std() * unit)


def _fence(values: Array, scale: float) -> Fence | None:
    """A fence, if a sentinel such as -999 or a few outliers would flatten the other values.

    It goes by the distinct values, of which a sentinel is one however many rows hold it.
    """
    sample = values[:: 1 + len(values) // _JUDGED_ROWS]
    distinct = np.unique(sample)
    if len(distinct) < 3:
        return None
    trimmed = int(np.ceil(len(distinct) / 10))
    low, high = distinct[trimmed], distinct[-1 - trimmed]
    reach = max(high - low, np.diff(distinct).min())
    limits = float(low - reach), float(high + reach)
    if scale <= _FLATTENED * _spread(np.clip(sample, *limits)):
        return None
    return Fence(limits, *_centre_and_scale(np.clip(values, *limits)))


@dataclass(frozen=True)
class Categorical:
    """One indicator for each level. The other levels share the all-zero row.

    If there are too many for that, ``coded`` holds them all, and a last column has their positions.
    """

    names: list[str]
    levels: list[str]
    is_tidied: bool = False
    description: str = "categories"
    coded: pd.Index | None = None

    def encode(self, column: pd.Series) -> Array:
        rows, labels = read_labels(column, self.is_tidied)
        flags = pd.Index(self.levels).get_indexer(labels)[rows, None] == np.arange(len(self.levels))
        if self.coded is None:
            return np.asarray(flags)
        return np.column_stack([flags, self.coded.get_indexer(labels)[rows].astype(np.float32)])

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        name, level = str(column.name), column[~below].iloc[0]
        if self.levels[k] == MISSING:
            return f"{name} present", f"{name} missing"
        level = level.item() if isinstance(level, np.generic) else level
        return f"{name} != {level!r}", f"{name} == {level!r}"


@dataclass(frozen=True)
class Dated:
    """Dates as a trend, and then the parts of their calendar."""

    trend: Numeric
    calendar: Calendar
    parts: Mapping[str, Numeric]

    @property
    def names(self) -> list[str]:
        return self.trend.names + _names(self.parts)

    @property
    def description(self) -> str:
        return f"{self.trend.description}, with their calendar"

    def encode(self, column: pd.Series) -> Array:
        values = self.trend.values(column)
        parts = _encoded(self.parts, self.calendar.parts(values))
        return np.hstack([self.trend.encode_values(values), *parts])

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        if k < (start := len(self.trend.names)):
            return self.trend.describe_cut(column, k, below)
        return _cut(self.parts, self.calendar.parts(self.trend.values(column)), k - start, below)


@dataclass(frozen=True)
class InPieces:
    """Text as the numbers and words that it holds."""

    pieces: Pieces
    parts: Mapping[str, Numeric]
    description: str = "the numbers and words in them"

    @property
    def names(self) -> list[str]:
        return _names(self.parts)

    def encode(self, column: pd.Series) -> Array:
        return np.hstack(_encoded(self.parts, self.pieces.parts(column)))

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        return _cut(self.parts, self.pieces.parts(column), k, below)


View: TypeAlias = Numeric | Categorical | Dated | InPieces


def _names(parts: Mapping[str, Numeric]) -> list[str]:
    return [name for part in parts.values() for name in part.names]


def _encoded(parts: Mapping[str, Numeric], values: Mapping[str, Array]) -> list[Array]:
    return [part.encode_values(values[key]) for key, part in parts.items()]


def _cut(
    parts: Mapping[str, Numeric], values: Mapping[str, Array], k: int, below: Array
) -> tuple[str, str]:
    key, k = [(key, k) for key, part in parts.items() for k in range(len(part.names))][k]
    return parts[key].describe_cut(pd.Series(values[key]), k, below)


@dataclass(frozen=True)
class Several:
    """A column that is read in several ways, or whose cells are vectors with a part an entry."""

    parts: Sequence[View]
    description: str
    is_vector: bool = False

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def encode(self, column: pd.Series) -> Array:
        pairs = zip(self.parts, self._columns(column), strict=True)
        return np.hstack([part.encode(values) for part, values in pairs])

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        j, k = [(j, k) for j, part in enumerate(self.parts) for k in range(len(part.names))][k]
        return self.parts[j].describe_cut(self._columns(column)[j], k, below)

    def _columns(self, column: pd.Series) -> list[pd.Series]:
        if not self.is_vector:
            return [column] * len(self.parts)
        vectors = read_vectors(column)
        if column.isna().all():
            vectors = np.full((len(column), len(self.parts)), np.nan)
        if vectors is None or vectors.shape[1] != len(self.parts):
            raise ValueError(
                f"Column {column.name!r} of X held {self.description} when it was fitted, and now "
                "holds something else."
            )
        return [pd.Series(entries) for entries in vectors.T]


Column: TypeAlias = View | Several


def labels_of(column: Column) -> Categorical | None:
    """The part of a column's encoding that takes it as labels. It comes last, if at all."""
    last = column.parts[-1] if isinstance(column, Several) else column
    return last if isinstance(last, Categorical) else None
