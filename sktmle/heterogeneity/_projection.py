"""The best linear projection of the conditional effect (Semenova and Chernozhukov 2021)."""

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.analysis import by_outcome
from sktmle.checks import number, sentence, warn_if_own, with_interval
from sktmle.estimands import crossed
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import each_warning_once
from sktmle.heterogeneity._linear import RowTerms, interleaved, mean_effect_fit, warn_if_unbalanced
from sktmle.heterogeneity._results import Projection
from sktmle.inference import Value
from sktmle.inputs import (
    Design,
    as_numbers,
    as_series,
    as_table,
    check_aligned,
    check_by_group,
    column_labels,
    get_column,
)
from sktmle.learners.engine import limited_threads
from sktmle.partitions import in_memory

MAX_TERMS = 200  # each keeps influence values for every row
_COLLINEAR = 1e-7  # the share of a column's spread that the earlier columns must leave


@by_outcome
def linear_projection(effect: CausalEstimator, basis: Table) -> Projection:
    """The best linear summary of the conditional effect: an intercept, then the columns.

    It is the least-squares fit that the rows' true effects would give, whether or not they are
    linear. Nothing is refitted.

    Parameters
    ----------
    effect : fitted estimator of an average effect
        The effect is a difference, whatever its ``contrast``, over its population.
    basis : array or data frame of shape (n,) or (n, n_columns)
        Some of the columns of X, or functions of them. A column of text or categories gets a term
        for each of its values but the first.

    Returns
    -------
    Projection
        Its ``equality_test()`` tests that all the slopes are zero.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.datasets import make_levy
    >>> data = make_levy(1000, design="case1", random_state=0)
    >>> effect = AverageTreatmentEffect("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> list(linear_projection(effect, data.X[:, :2]).summary().index)
    ['intercept', 'x0', 'x1']
    """
    fit = mean_effect_fit(effect, "linear_projection")
    estimand, design = fit.estimand, fit.design
    names, columns = _read_basis(in_memory(basis, "basis", design), design)
    check_by_group(design, columns, "basis")
    splits = []
    with each_warning_once(), limited_threads():
        problems = fit.problems()
        for problem in problems:
            matrix, duals = _orthonormal(columns, problem.arms[0].share, names)
            by_level = [
                _coefficients(RowTerms.targeted(problem, estimand, pair, matrix), matrix, duals)
                for pair in estimand.contrast.compared(design)
            ]
            splits.append(interleaved(by_level))
        index = crossed([pd.Index(["intercept", *names], name="term"), *estimand.factors(design)])
        label = f"Coefficient of the effect on {fit.outcome.name}"
        called = [f"The basis column {name!r}" for name in names]
        warn_if_unbalanced(problems[0], columns, called)
        for column, name in zip(columns.T, called, strict=True):
            warn_if_own(problems[0].outcome, column, name)
        found = Projection._from_values(splits, index, fit.outcome, label)
    found._sentence = _explained(found)
    return found


def _coefficients(terms: RowTerms, matrix: Array, duals: Array) -> list[Value]:
    fitted = matrix @ (terms.effects @ matrix)
    return [terms.of_effect(dual, dual * fitted) for dual in duals.T]


def _orthonormal(columns: Array, share: Array, names: list[str]) -> tuple[Array, Array]:
    """A basis that is orthonormal in the population, and each row's weight in each coefficient."""
    means = share @ columns
    spreads = np.sqrt(share @ (columns - means) ** 2)
    spreads[np.ptp(columns[share > 0], axis=0) == 0] = np.inf
    standard = np.column_stack([np.ones(len(share)), (columns - means) / spreads])
    triangle = np.linalg.qr(standard * np.sqrt(share)[:, None], mode="r")
    left = np.pad(np.abs(np.diag(triangle)), (0, standard.shape[1] - len(triangle)))[1:]
    if (left < _COLLINEAR).any():
        raise ValueError(
            f"In the population, the basis column {names[np.argmax(left < _COLLINEAR)]!r} is "
            "constant or follows from the columns before it. Drop it: an intercept is always added."
        )
    inverse = np.linalg.inv(triangle)
    matrix = standard @ inverse
    duals = matrix @ inverse.T / np.r_[1, spreads]
    duals[:, 0] -= duals[:, 1:] @ means
    return matrix, duals


def _read_basis(basis: Table, design: Design) -> tuple[list[str], Array]:
    if isinstance(basis, str) or basis is None or np.ndim(basis) == 0:
        raise ValueError(f"basis must hold the columns themselves, as X[['age']]; got {basis!r}.")
    check_aligned(basis, "basis", design)
    if np.ndim(basis) == 1:
        labels, parts = [str(getattr(basis, "name", None) or "x0")], [as_series(basis)]
    else:
        labels = column_labels(table := as_table(basis))
        parts = [get_column(table, j) for j in range(len(labels))]
    names, columns = [], []
    for label, part in zip(labels, parts, strict=True):
        part, name = part.infer_objects(), f"The basis column {label!r}"
        if not (part.dtype == "category" or pd.api.types.is_string_dtype(part.dropna())):
            names.append(label)
            columns.append(as_numbers(part, name))
            continue
        codes, values = pd.factorize(part, sort=True)
        if (codes < 0).any() or not 1 < len(values) <= MAX_TERMS:
            raise ValueError(
                f"{name} needs from 2 to {MAX_TERMS} values and no gaps. It has {len(values):,}, "
                f"and is missing in {np.sum(codes < 0)} rows."
            )
        names += [f"{label}={value}" for value in values[1:]]
        columns += [1.0 * (codes == code) for code in range(1, len(values))]
    if len(names) > MAX_TERMS or len({"intercept", *names}) <= len(names):
        raise ValueError(
            f"basis may have up to {MAX_TERMS} terms, with names that differ from one another and "
            f"from 'intercept', which is always added. It has {len(names):,}: {names[:10]}."
        )
    return names, np.column_stack(columns)


def _explained(found: Projection) -> str:
    clauses = []
    for level, rows in found._by_level().items():
        p_value = found._p_value(level)
        name = "the effect" + ("" if level is None else f" of {level!r}")
        if np.isnan(rows["stderr"]).any():
            clauses.append(f"the outcomes say too little to test for a trend in {name}")
            continue
        if not p_value < 0.05:
            clauses.append(
                f"{name} shows no clear linear trend in the basis (p = {number(p_value)})"
            )
            continue
        term = (rows["estimate"] / rows["stderr"]).abs().iloc[1:].idxmax()
        slope = with_interval(*rows.loc[term, ["estimate", "ci_lower", "ci_upper"]])
        others = " when the other columns stay the same" if len(rows) > 2 else ""
        clauses.append(
            f"{name} varies with the basis, most clearly with {term}, each unit of which changes "
            f"it by {slope}{others}"
        )
    return sentence(clauses)
