"""The model matrices inside learners, for the methods that are defined in terms of them."""

from contextlib import suppress

import numpy as np
from sklearn.pipeline import Pipeline

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import Design, Outcome, TableEncoder, as_dense, column_labels, take
from sktmle.learners.engine import (
    fit_learner,
    keeping_last_columns,
    last_step,
    prepared,
    transformed,
    with_treatment,
)
from sktmle.nuisance import Learners


def propensity_matrix(learner: Learner, design: Design) -> tuple[Array, list[str]]:
    """The columns that reach the learner's last step, standardised, and their names."""
    X, names = design.X, None
    if isinstance(learner, Pipeline):
        head = _fitted_head(learner, X, design.treatment, design.seed)
        X = transformed(head, X)
        with suppress(AttributeError, TypeError):  # not every Pipeline names its output
            names = list(head.get_feature_names_out())
    names = names or column_labels(X)
    try:
        matrix = None if hasattr(last_step(learner), "_library") else as_dense(X)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or not np.isfinite(matrix).all():
        encoder = TableEncoder().fit(X)
        matrix, names = as_dense(encoder.transform(X)), list(encoder.get_feature_names_out())
    scale = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
    return (matrix - matrix.mean(axis=0)) / scale, [str(name) for name in names]


def outcome_matrices(learners: Learners, outcome: Outcome) -> list[Array]:
    """For each arm, the matrix of all outcome coefficients with every row set to that arm."""
    design, pooled, blocks = outcome.design, learners.pooled, []
    for arm in design.arms:
        rows = np.flatnonzero(outcome.observed if pooled else outcome.seen(arm))
        training = with_treatment(take(design.X, rows), design.treatment[rows], pooled)
        head = _fitted_head(learners.outcome, training, outcome.y[rows], design.seed, pooled)
        columns = as_dense(transformed(head, with_treatment(design.X, arm, pooled)))
        intercept = np.ones((len(design), int(last_step(learners.outcome).fit_intercept)))
        blocks.append(np.hstack([intercept, columns]))
    if not pooled:
        control, treated = blocks
        blocks = [np.hstack([control, 0 * treated]), np.hstack([0 * control, treated])]
    norms = np.linalg.norm(np.vstack(blocks), axis=0)
    return [block / np.where(norms > 0, norms, 1) for block in blocks]


def _fitted_head(learner: Learner, X: Table, y: Array, seed: int, n_added: int = 0) -> Learner:
    """A Pipeline with its transformers fitted and its last step left out."""
    if not isinstance(learner, Pipeline):
        return None
    head = _without_model(learner)
    head = keeping_last_columns(head, n_added) if n_added else head
    return fit_learner(prepared(head, seed), X, y)


def _without_model(learner: Learner) -> Learner:
    if not isinstance(learner, Pipeline):
        return "passthrough"
    return Pipeline([*learner.steps[:-1], ("_last", _without_model(learner[-1]))])
