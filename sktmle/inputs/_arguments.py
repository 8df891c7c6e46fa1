"""From the arguments of ``fit`` to a design and its outcomes, and later ones that must match."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.inputs._censored import event_and_time, read_censored
from sktmle.inputs._design import Design, Outcome, Propensity
from sktmle.inputs._doses import DoseDesign, policy_levels
from sktmle.inputs._fingerprints import Fingerprint, index_hash
from sktmle.inputs._outcome_text import as_numeric
from sktmle.inputs._table import as_array, as_table, column_names, get_column, is_frame
from sktmle.inputs._treatment import ByLevel, Coding, Levels, by_level, declared_levels
from sktmle.inputs._vectors import (
    as_groups,
    as_numbers,
    as_vector,
    as_weights,
    common_index,
)


def read_design(
    coding: Coding,
    X: Table,
    T: Vector,
    Y: Table,
    *,
    sample_weight: Vector = None,
    groups: Vector = None,
    propensity: Vector = None,
    instrument: Vector = None,
) -> tuple[Design, dict[Hashable, pd.Series]]:
    """Check the arguments of ``fit`` or ``score``, and give each column of Y under its name."""
    X = None if X is None else as_table(X)
    chances = {} if propensity is None else ByLevel.of(propensity).named("propensity")
    outcomes = {f"Y[{k!r}]": v for k, v in Y.items()} if isinstance(Y, Mapping) else {"Y": Y}
    vectors = {"sample_weight": sample_weight, "groups": groups, "instrument": instrument}
    index = common_index(X=X, T=T, **outcomes, **vectors, **chances)
    name, declared = _first_name(T), declared_levels(T)
    if fields := getattr(getattr(Y, "dtype", None), "names", None):
        if not coding.is_censored:
            raise ValueError(
                "Y is a structured array, as for a censored time. Use SurvivalEffect, "
                "RestrictedMeanEffect or SurvivalQuantileEffect. Give several outcomes as a table."
            )
        Y = {name: Y[name] for name in fields}
    T, columns = _split_off_treatment(T) if Y is None else (T, _columns(Y))
    T = as_vector(T, "T", None if X is None else X.shape[0])
    if not len(T):
        raise ValueError("T has no rows.")
    uptake, uptake_name = None, _called(name, "T")
    if coding.has_instrument:
        if (count := T.nunique()) > 2:
            raise ValueError(
                f"With an instrument, T must say whether a row took the treatment, and it has "
                f"{count} values. Split an amount in two, as in T > 12."
            )
        uptake = replace(coding, fitted=coding.fitted and Levels()).read(T)[0]
        name = _called(_first_name(instrument), "the instrument")
        T, coding = _read_instrument(instrument, len(T), coding), Coding(fitted=coding.fitted)
    if coding.policies:
        if propensity is not None:
            raise ValueError("propensity= gives chances of levels, and is not defined for a dose.")
        treatment, (levels, arms) = np.ones(len(T), dtype=int), policy_levels(coding.policies)
    else:
        treatment, levels = coding.read(T)
        arms = tuple(range(len(levels))) if coding.is_effect else (1,)
    design = Design(
        X=X,
        treatment=treatment,
        levels=levels.in_order_of(declared),
        arms=arms,
        name=_called(name, "T"),
        uptake=uptake,
        uptake_name=uptake_name,
        sample_weight=_read_weights(sample_weight, len(T)),
        groups=as_groups(groups, len(T)),
        propensity=_known_propensity(propensity, treatment, levels),
        fingerprint=Fingerprint.of(X if coding.fitted is None else None, index),
    )
    if coding.policies:
        design = DoseDesign.of(design, T, coding.policies, is_fitting=coding.fitted is None)
    found = {}
    for key, column in columns.items():
        called = f"Y[{key!r}]" if len(columns) > 1 else "Y"
        column = as_vector(column, called, len(T), "T" if X is None else "X")
        if not (coding.is_effect or column.dtype.kind in "biuf"):
            column = column.astype(object).where(treatment == 1)
        found[key] = column if coding.is_censored else as_numeric(column, called)
    return design, event_and_time(found) if coding.is_censored else found


def read_outcome(design: Design, name: Hashable, column: pd.Series | pd.DataFrame) -> Outcome:
    if isinstance(column, pd.DataFrame):
        return read_censored(design, name, column)
    if len(design.arms) > 1 or isinstance(design, DoseDesign):
        y = as_numbers(column, "Y", allow_nan=True)
    else:
        y, seen = np.full(len(column), np.nan), design.treatment == 1
        y[seen] = as_numbers(column[seen], "Y", allow_nan=True)
        if n_bad := np.isnan(y[seen]).sum():
            raise ValueError(
                f"Y is NaN in {n_bad} rows where T says that it was observed. Set T to 0 there."
            )
    outcome = Outcome(design=design, y=y, name=_called(name, "Y"))
    if design.uptake is None:
        return outcome
    return outcome.over(Outcome(design=design, y=1.0 * design.uptake, name=design.uptake_name))


def _called(name: Hashable, default: str) -> str:
    return name if isinstance(name, str) and name else default


def _read_instrument(instrument: Vector, n_rows: int, coding: Coding) -> pd.Series:
    if instrument is None:
        raise ValueError(
            "ComplierEffect needs instrument=, which marks the rows that were offered T. In a "
            "Pipeline or a search, first call sklearn.set_config(enable_metadata_routing=True)."
        )
    column = as_vector(instrument, "instrument", n_rows, "T")
    if not column.isin([0, 1]).all() or (column.nunique() < 2 and coding.fitted is None):
        raise ValueError(
            "instrument must be 1 or True for an offer, and 0 or False for none, with rows of "
            f"each. It holds {column.drop_duplicates().tolist()[:5]}."
        )
    return column


def _read_weights(sample_weight: Vector, n_rows: int) -> Array | None:
    if (weight := as_weights(sample_weight, n_rows)) is None or np.ptp(weight) == 0:
        return None
    # Rounding makes rescaled weights identical, so that no learner can tell them apart.
    fraction, exponent = np.frexp(weight / weight.mean())
    return np.asarray(np.ldexp(np.round(fraction, 11), exponent))


def _first_name(values: Table) -> Hashable:
    return (column_names(values) or [getattr(values, "name", None)])[0]


def _columns(Y: Table, start: int = 0) -> dict[Hashable, Vector]:
    """The columns from this position on, by their names or else by their numbers from 0."""
    if isinstance(Y, Mapping):
        names, columns = list(Y), list(Y.values())
    elif len(getattr(Y := _as_rows(Y), "shape", ())) != 2:
        names, columns = [_first_name(Y)], [Y]
    else:
        columns = [get_column(Y, j) for j in range(start, Y.shape[1])]
        names = (column_names(Y) or [])[start:] or list(range(len(columns)))
    if not names:
        raise ValueError("Y has no columns. Pass at least one outcome.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Y has several columns named {repeated[0]!r}. Give each its own name.")
    return dict(zip(names, columns, strict=True))


def _as_rows(values: Table) -> Table:
    if is_frame(values) or nw.dependencies.is_into_series(values):
        return values
    return as_array(values, object if isinstance(values, list | tuple) else None)


def _known_propensity(values: Vector, treatment: Array, levels: Levels) -> Propensity | None:
    if values is None:
        return None
    name, n_rows = "propensity", len(treatment)
    propensity = levels.propensity(ByLevel.of(values).probabilities(name, n_rows), name)
    if n_bad := np.sum(by_level(propensity)[treatment, np.arange(n_rows)] == 0):
        raise ValueError(
            f"propensity gives {n_bad} rows no chance of the level of T that they have. It must "
            f"hold the chance of {levels.labels[1]!r}, or a column for each of {levels.labels}."
        )
    return Propensity(propensity, is_known=True)


def _split_off_treatment(table: Table) -> tuple[pd.Series, dict[Hashable, Vector]]:
    if len(getattr(table := _as_rows(table), "shape", ())) != 2 or table.shape[1] < 2:
        raise ValueError(
            "Y is missing. Pass (X, T, Y), or (X, TY) with T and Y as the two columns of TY. "
            "In a search or cross_validate, Y=Y reaches score only after "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    return get_column(table, 0), _columns(table, start=1)


def check_aligned(values: Table, name: str, design: Design) -> None:
    if (n_rows := getattr(values, "shape", None) or (len(values),))[0] != len(design):
        raise ValueError(
            f"{name} has {n_rows[0]} rows, and needs one for each of the {len(design)} fitted."
        )
    found = index_hash(common_index(values=values))
    if None not in (found, design.fingerprint.index) and found != design.fingerprint.index:
        raise ValueError(
            f"The index of {name} differs from that of the rows fitted, so their rows may not "
            f"match. Align them, or pass {name}.to_numpy() to go by position."
        )


def aligned_vector(values: Vector, name: str, design: Design) -> pd.Series:
    column = as_vector(values, name, len(design))
    check_aligned(values, name, design)
    return column
