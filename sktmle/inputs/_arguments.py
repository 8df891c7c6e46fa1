"""From the arguments of ``fit`` to an outcome and its design, and later ones that must match."""

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.inputs._design import Design, Outcome, Propensity
from sktmle.inputs._fingerprints import Fingerprint, index_hash
from sktmle.inputs._table import as_array, as_table, column_names, get_column, is_frame
from sktmle.inputs._treatment import ByLevel, Coding, Levels, by_level, declared_levels
from sktmle.inputs._vectors import as_groups, as_numbers, as_vector, as_weights, common_index


def read_outcome(
    coding: Coding,
    X: Table,
    T: Vector,
    Y: Vector,
    *,
    sample_weight: Vector = None,
    groups: Vector = None,
    propensity: Vector = None,
    n_rows: int | None = None,
) -> Outcome:
    """Check the arguments of ``fit`` or ``score``. X may be None only if ``n_rows`` is given."""
    if X is not None or n_rows is None:
        X = as_table(X)
        n_rows = X.shape[0]
    chances = {} if propensity is None else ByLevel.of(propensity).named("propensity")
    index = common_index(X=X, T=T, Y=Y, sample_weight=sample_weight, groups=groups, **chances)
    names, declared = _names(T, Y), declared_levels(T)
    if Y is None:
        T, Y = _split_pair(T)
    treatment, levels = coding.read(as_vector(T, "T", n_rows))
    arms = tuple(range(len(levels))) if coding.is_effect else (1,)
    y = _read_y(as_vector(Y, "Y", n_rows), np.isin(treatment, arms), coding.is_effect)
    design = Design(
        X=X,
        treatment=treatment,
        levels=levels.in_order_of(declared),
        arms=arms,
        name=names[0],
        sample_weight=_read_weights(sample_weight, n_rows),
        groups=as_groups(groups, n_rows),
        propensity=_known_propensity(propensity, treatment, levels),
        fingerprint=Fingerprint.of(X if coding.fitted is None else None, index),
    )
    return Outcome(design=design, y=y, name=names[1])


def _read_y(Y: pd.Series, studied: Array, may_be_missing: bool) -> Array:
    y = np.full(len(Y), np.nan)
    y[studied] = as_numbers(Y[studied], "Y", allow_nan=True)
    if not may_be_missing and (n_bad := np.isnan(y[studied]).sum()):
        raise ValueError(
            f"Y is NaN in {n_bad} rows where T says that it was observed. Set T to 0 there."
        )
    return y


def _read_weights(sample_weight: Vector, n_rows: int) -> Array | None:
    if (weight := as_weights(sample_weight, n_rows)) is None or np.ptp(weight) == 0:
        return None
    # Rounding makes rescaled weights identical, so that no learner can tell them apart.
    fraction, exponent = np.frexp(weight / weight.mean())
    return np.asarray(np.ldexp(np.round(fraction, 11), exponent))


def _names(T: Vector, Y: Vector) -> tuple[str, str]:
    given = [T] if Y is None else [T, Y]
    found = [name for one in given for name in column_names(one) or [getattr(one, "name", None)]]
    treatment, outcome = (name if isinstance(name, str) else "" for name in [*found, None][:2])
    return treatment or "T", outcome or "Y"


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


def _split_pair(pair: Table) -> tuple[pd.Series, pd.Series]:
    if not is_frame(pair):
        pair = as_array(pair, object if isinstance(pair, list | tuple) else None)
    if len(pair.shape) != 2 or pair.shape[1] != 2:
        raise ValueError(
            "Y is missing. Pass (X, T, Y), or (X, TY) with T and Y as the two columns of TY. "
            "In a search or cross_validate, Y=Y reaches score only after "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    return get_column(pair, 0), get_column(pair, 1)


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
