"""TreatmentKFold, and the forms that ``cv`` may take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

from sktmle import AverageTreatmentEffect, SuperLearnerRegressor, TreatmentKFold
from tests.helpers import linear, simple_data

X, T, Y = simple_data()
X, T, Y = (values[np.argsort(T)] for values in (X, T, Y))
GROUPS = np.arange(300) // 4


@given(st.lists(st.integers(3, 40), min_size=2, max_size=5), st.integers(2, 6), st.integers(1, 4))
def test_folds_share_out_each_arm_and_keep_clusters_whole(counts, n_splits, size):
    arm_of_cluster = np.repeat(np.arange(len(counts)), counts)
    groups = np.repeat(np.arange(len(arm_of_cluster)), size)
    arms = arm_of_cluster[groups]
    splitter = TreatmentKFold(n_splits, random_state=0)
    splits = list(splitter.split(arms[:, None], arms, groups if size > 1 else None))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(arms)))
    shares = [np.bincount(arms[test], minlength=len(counts)) for _, test in splits]
    assert len(shares) == n_splits
    assert np.ptp(shares, axis=0).max() <= size
    for train, test in splits:
        assert len(train) + len(test) == len(arms)
        assert not set(groups[train]) & set(groups[test])


@pytest.mark.parametrize(
    "y",
    [
        np.c_[T, Y],
        np.c_[T, np.nan * Y].tolist(),
        pd.DataFrame({"T": np.where(T, "a", "b"), "Y": Y}),
        pl.DataFrame({"T": T, "Y": Y}),
        T[:, None],
        pd.Series(T == 1, index=T),
    ],
)
def test_any_form_of_t_gives_the_same_folds(y):
    splitter = TreatmentKFold(3, random_state=0)
    for (_, found), (_, wanted) in zip(splitter.split(X, y), splitter.split(X, T), strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_the_folds_are_shuffled_by_the_seed():
    firsts = [next(TreatmentKFold(random_state=seed).split(X, T))[1] for seed in (0, 1, None, None)]
    assert len(set(map(tuple, firsts))) == 4


@pytest.mark.parametrize("groups", [{}, {"groups": GROUPS}])
def test_a_search_on_rows_sorted_by_t_with_and_without_routing(groups):
    cv, grid = TreatmentKFold(2, random_state=0), {"propensity_learner__C": [1]}
    search = GridSearchCV(linear(AverageTreatmentEffect, cv=2), grid, cv=cv, refit=False)
    wanted = [
        linear(AverageTreatmentEffect, cv=2).fit(X[a], T[a], Y[a]).score(X[b], T[b], Y[b])
        for a, b in cv.split(X, T, **groups)
    ]
    assert search.fit(X, np.c_[T, Y], **groups).best_score_ == pytest.approx(np.mean(wanted))
    with config_context(enable_metadata_routing=True):
        search.estimator.set_fit_request(groups=False)
        assert search.fit(X, T, Y=Y, **groups).best_score_ == pytest.approx(np.mean(wanted))


def test_it_serves_as_an_estimators_own_cv():
    fitted = linear(AverageTreatmentEffect, cv=TreatmentKFold(3), n_repeats=2)
    first, second = (n.folds for n in fitted.fit(X, T, Y, groups=GROUPS).nuisances_)
    assert (first != second).any()
    assert pd.Series(first).groupby(GROUPS).nunique().max() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None,), "needs T"),
        ((np.c_[Y, T],), "not swapped"),
        ((np.r_[np.nan, T[1:]],), "T is missing in 1 rows"),
        ((T, T), "n_splits=5 is more than the 2 clusters"),
        ((T[1:],), "299 rows"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        TreatmentKFold().split(X, *arguments)


def test_cv_may_be_none_or_a_generator():
    def numbers(cv):
        stack = SuperLearnerRegressor([("ridge", Ridge())], cv=cv(), random_state=0).fit(X, Y)
        return stack.cv_risk_, linear(AverageTreatmentEffect, cv=cv()).fit(X, T, Y).estimate_

    folds = KFold(3, shuffle=True, random_state=0)
    assert numbers(lambda: None) == numbers(lambda: 5)
    assert numbers(lambda: folds.split(X)) == numbers(lambda: folds)
    used = linear(AverageTreatmentEffect, cv=folds.split(X)).fit(X, T, Y)
    assert used.arms().estimate_.shape == (2,)
    with pytest.raises(ValueError, match="generator serves only once"):
        used.fit(X, T, Y)
