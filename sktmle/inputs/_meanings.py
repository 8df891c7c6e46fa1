"""What a column may mean. Where it could be several things, the learners get each of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2

from sktmle._typing import Array
from sktmle.inputs._columns import Categorical, Column, Dated, InPieces, Numeric, Several, View
from sktmle.inputs._reading import MISSING, Amounts, read_amounts, read_labels, read_vectors
from sktmle.inputs._views import Calendar, Pieces

MOST_INDICATORS = 50  # the most levels of a category that get a column each
_IDENTIFIER, _SERIAL = 0.5, 0.95  # of the filled cells, in levels seen once
_SMALL_LEVEL, _MANY_IN_SMALL_LEVELS = 5, 0.25  # rows, and the share of all rows in such levels
_LONGEST_NAME = 60  # characters of a level that are shown
_FEWEST_CODES = 12  # the splines and trees give each of fewer values an effect of its own
_GLANCE = 2000  # rows, among which codes that are large enough to learn will repeat
_CHANCE = 1e-4  # that a column's exact values are taken to matter when they do not


def fit_column(
    name: str, column: pd.Series, with_codes: bool, is_exact: bool = False
) -> tuple[Column, str]:
    """The column's encoding, and what a user must be told about it.

    If it ``is_exact``, every distinct value is a level, whatever else it may be.
    """
    if (vectors := read_vectors(column)) is not None:
        entries = [Amounts(values, "number") for values in vectors.T]
        parts = [Numeric.fit(f"{name}[{j}]", amounts) for j, amounts in enumerate(entries)]
        return Several(parts, f"vectors of {len(parts)} numbers", is_vector=True), ""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    is_exact |= is_declared
    amounts = None if is_declared and _has_few_levels(column) else read_amounts(column)
    if amounts is None:
        views, concern = _as_labels(name, column, with_codes, is_exact, in_pieces=True)
        return _together(views, views[::-1]), concern
    views = [_fit_amounts(name, column, amounts)]
    is_mixed = len(amounts.others) > MOST_INDICATORS
    is_scale = bool(amounts.word or amounts.unread) and _has_few_levels(column)  # as in 1, 2, 3+
    # The flag for gaps stands for one kind of the cells that are not amounts.
    words = [word for word in amounts.others if word != MISSING][MISSING not in amounts.others :]
    if words and not is_scale:
        views.append(_levels(name, words[:MOST_INDICATORS], "words"))
    if is_exact or is_mixed or is_scale or amounts.may_be_codes:
        views += _as_labels(name, column, with_codes, is_exact, in_pieces=is_mixed)[0]
    concern = f"can be read in two ways, and {amounts.ambiguity}. Convert it if that is wrong."
    return _together(views, views), concern if amounts.ambiguity else ""


def _together(views: list[View], as_described: list[View]) -> Column:
    description = ", and ".join(view.description for view in as_described)
    return Several(views, description) if views[1:] else views[0]


def _as_labels(
    name: str, column: pd.Series, with_codes: bool, is_exact: bool, in_pieces: bool
) -> tuple[list[View], str]:
    """Its levels, after their pieces if those may be wanted; and any concern about them."""
    rows, labels = read_labels(column)
    views: list[View] = []
    pieces = None
    if in_pieces and not _are_few_and_large(counts := np.bincount(rows)):
        pieces = Pieces.fit(labels, counts)
        if parts := _fit_parts(name, pieces.parts(column), has_gaps=True):
            views.append(InPieces(pieces, parts))
    is_tidied = not (is_exact and _has_variants(column, labels))
    if not is_tidied:
        rows, labels = read_labels(column, is_tidied=False)
    sizes = pd.Series(np.bincount(rows), labels).sort_values(ascending=False, kind="stable")
    levels = replace(_fit_labels(name, sizes, with_codes), is_tidied=is_tidied)
    if concern := "" if pieces is None else _too_fine(sizes, pieces):
        levels = replace(levels, description="an identifier or free text")
    return [*views, levels], concern


def _fit_amounts(name: str, column: pd.Series, amounts: Amounts) -> Numeric | Dated:
    numeric, values, calendar = Numeric.fit(name, amounts), amounts.values, None
    if numeric.kind == "date":
        calendar = Calendar.of_dates(column)
    elif numeric.kind == "number" and Calendar.of_numbers(numeric.centre, numeric.centre):
        calendar = Calendar.of_numbers(*np.nanquantile(values, [0.01, 0.99]))
    if calendar is None:
        return numeric
    parts = _fit_parts(name, calendar.parts(values, are_chosen=False), has_gaps=False)
    return Dated(numeric, calendar, parts) if parts else numeric


def _fit_parts(name: str, parts: Mapping[str, Array], has_gaps: bool) -> dict[str, Numeric]:
    """Those that vary. Unless each ``has_gaps`` of its own, none needs a flag for them."""
    found = {}
    for key, values in parts.items():
        known = values[~np.isnan(values)]
        judged = values if has_gaps else known
        if len(known) and (np.ptp(known) or len(known) < len(judged)):
            found[key] = Numeric.fit(f"{name} ({key})", Amounts(judged, "number"))
    return found


def _has_few_levels(column: pd.Series) -> bool:
    return _are_few_and_large(np.bincount(read_labels(column)[0]))


def _are_few_and_large(sizes: Array) -> bool:
    """Can each level be adjusted for by itself, so that nothing is gained by looking inside it?"""
    return len(sizes) <= MOST_INDICATORS / 2 or (
        len(sizes) <= MOST_INDICATORS and _share_in_small_levels(sizes) < _MANY_IN_SMALL_LEVELS
    )


def _share_in_small_levels(sizes: Array) -> float:
    return float(sizes[sizes < _SMALL_LEVEL].sum() / sizes.sum())


def _has_variants(column: pd.Series, tidied: pd.Series) -> bool:
    return len(read_labels(column, is_tidied=False)[1]) > len(tidied)


def _levels(name: str, levels: list[str], description: str) -> Categorical:
    names = [f"{name}={level[:_LONGEST_NAME]}" for level in levels]
    return Categorical(names, levels, True, description)


def _fit_labels(name: str, sizes: pd.Series, with_codes: bool) -> Categorical:
    """From the number of rows in each level, the largest first."""
    repeated = sizes.index[sizes > 1]
    levels = sizes.index[: 1 if len(sizes) == 2 else np.clip(len(repeated), 1, MOST_INDICATORS)]
    description = f"{len(sizes):,} categories" if len(sizes) > 1 else "constant"
    if not with_codes or len(repeated) <= MOST_INDICATORS:
        return _levels(name, list(levels), description)
    # Only the large levels keep indicators, with which to find interactions.
    large = _levels(name, list(levels[sizes[levels] * MOST_INDICATORS >= sizes.sum()]), description)
    return replace(large, names=[*large.names, f"{name} (level)"], coded=repeated)


def _too_fine(sizes: pd.Series, pieces: Pieces) -> str:
    """Words for text whose levels are too small to adjust for, or nothing."""
    known = sizes.drop(MISSING, errors="ignore")
    share, unique = _share_in_small_levels(sizes.to_numpy()), (known == 1).sum() / known.sum()
    if pieces.is_laid_out:  # its numbers are read, unless all that it has is a serial number
        is_fine = pieces.n_numbers > 1 or unique < _SERIAL
    else:
        is_fine = share < _MANY_IN_SMALL_LEVELS and unique <= _IDENTIFIER
    if is_fine:
        return ""
    return (
        f"looks like an identifier or free text: {share:.0%} of the rows have a value, such as "
        f"{known.index[-1][:40]!r}, that under {_SMALL_LEVEL} rows share. Only the numbers and "
        "common words in those can be adjusted for. Drop it, or turn it into numbers."
    )


def may_hide_levels(column: pd.Series, encoding: Column) -> bool:
    """Could its numbers be codes, or its labels' case and spacing mean something?"""
    if isinstance(encoding, Numeric):
        sample = column.iloc[:: 1 + len(column) // _GLANCE]
        sample = sample if sample.dtype.kind in "biuf" else sample.map(str)
        return encoding.kind == "number" and _FEWEST_CODES <= len(pd.unique(sample)) < len(sample)
    last = encoding.parts[-1] if isinstance(encoding, Several) else encoding
    is_merged = isinstance(last, Categorical) and last.is_tidied and column.dtype.kind == "O"
    return is_merged and _has_variants(column, read_labels(column)[1])


def case_matters(column: pd.Series, y: Array) -> bool:
    """Do the exact forms of its labels say something of y that the tidied ones do not?"""
    exact, tidied = (read_labels(column, is_tidied)[0] for is_tidied in (False, True))
    within, among = (np.sum((y - _level_means(codes, y)[codes]) ** 2) for codes in (exact, tidied))
    freedom, noise = exact.max() - tidied.max(), within / max(len(y) - exact.max() - 1, 1)
    return bool(freedom > 0 and among - within > chi2.isf(_CHANCE, freedom) * noise)


def _level_means(codes: Array, y: Array) -> Array:
    return np.asarray(np.bincount(codes, y) / np.bincount(codes))


def is_rough(values: Array, y: Array) -> bool:
    """Do the means of y at neighbouring values differ as those of codes do, and no amount's?"""
    codes, distinct = pd.factorize(values, sort=True)
    sizes, means = np.bincount(codes), _level_means(codes, y)
    if len(distinct) < _FEWEST_CODES or _share_in_small_levels(sizes) >= _MANY_IN_SMALL_LEVELS:
        return False
    noise = np.sum((y - means[codes]) ** 2) / (len(y) - len(sizes))
    bends = means[1:-1] - (means[:-2] + means[2:]) / 2
    # The last term is a bend too slight to matter, however many rows show it.
    variances = noise * (1 / sizes[1:-1] + (1 / sizes[:-2] + 1 / sizes[2:]) / 4) + y.var() / 1000
    if not variances.all():
        return False
    # The cap keeps a few steps in a true amount from counting. Neighbouring bends share their
    # means, which halves the degrees of freedom.
    total = np.minimum(bends**2 / variances, 9).sum()
    return bool(total / 2 > chi2.isf(_CHANCE, len(bends) / 2))
