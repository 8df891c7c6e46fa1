"""Long tables are worked on a block of rows at a time, which changes no result."""

import gc

import numpy as np
import pytest
from sklearn.base import clone

import sktmle
from sktmle.targeting._arm import Arm
from sktmle.targeting._quantile import QuantileProblem
from tests.helpers import ESTIMATORS, linear, simple_data

X, T, Y = simple_data(700)
WEIGHT = np.arange(700) % 4
SMALL_BLOCKS = {
    "targeting._rowwise._BLOCK_ROWS": 96,
    "targeting._quantile._KEPT_VALUES": 1,
    "inputs._table._BLOCK_CELLS": 1,
    "inputs._table._FEWEST_ROWS": 233,  # which leaves one row for the last block
    "nuisance._ancova._RANKING_ROWS": 699,
}


def answers(estimator, treatment):
    fitted = clone(estimator).fit(X, treatment, Y, sample_weight=WEIGHT)
    tables = fitted.summary(), fitted.diagnostics(X).balance, fitted.score(X, treatment, Y)
    return np.concatenate([np.ravel(np.asarray(table, dtype=float)) for table in tables])


@pytest.mark.parametrize(
    ("estimator", "treatment"),
    [
        *((linear(cls, cv=2), T) for cls in ESTIMATORS),
        (linear(sktmle.QuantileTreatmentEffect, cv=2, max_train_size=300), T),
        (sktmle.AverageTreatmentEffect(0.5, "fast", cv=2, random_state=0), np.arange(700) // 4 % 2),
    ],
)
def test_the_size_of_the_blocks_changes_nothing(estimator, treatment, monkeypatch):
    wanted = answers(estimator, treatment)
    for name, size in SMALL_BLOCKS.items():
        monkeypatch.setattr(f"sktmle.{name}", size)
    np.testing.assert_allclose(answers(estimator, treatment), wanted, rtol=1e-6, atol=1e-9)


def test_targeting_leaves_no_arrays_for_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = {id(found) for found in gc.get_objects()}
        linear(sktmle.QuantileTreatmentEffect, cv=2).fit(X, T, Y)
        left = [o for o in gc.get_objects() if type(o) in (Arm, QuantileProblem)]
    finally:
        gc.enable()
    assert not [found for found in left if id(found) not in before]
