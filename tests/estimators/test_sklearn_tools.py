"""Pipelines, searches, cloning and pickling."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle
from sktmle.datasets import make_kang_schafer
from sktmle.methods import TMLE
from tests.helpers import ESTIMATORS, KINDS, confounded, linear, on, simple_data

X, T, Y = simple_data()
TY = np.column_stack([T, Y])
everyone = pytest.mark.parametrize("cls", ESTIMATORS)


@everyone
def test_three_ways_to_pass_the_data(cls):
    direct = linear(cls).fit(StandardScaler().fit_transform(X), T, Y)
    score = direct.score(StandardScaler().fit_transform(X), T, Y)
    for pair in (TY, pd.DataFrame({"t": T, "y": Y})):
        paired = make_pipeline(StandardScaler(), linear(cls)).fit(X, pair)
        assert paired[-1].estimate_ == pytest.approx(direct.estimate_)
        assert paired.score(X, pair) == pytest.approx(score)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(StandardScaler(), linear(cls)).fit(X, T, Y=Y)
        assert routed[-1].estimate_ == pytest.approx(direct.estimate_)
        assert routed.score(X, T, Y=Y) == pytest.approx(score)


@pytest.mark.parametrize("cls", KINDS)
@confounded
def test_cross_validate(cls):
    paired = cross_validate(linear(cls), X, TY, cv=3, error_score="raise")["test_score"]
    with config_context(enable_metadata_routing=True):
        routed = cross_validate(linear(cls), X, T, params={"Y": Y}, cv=3, error_score="raise")
    assert np.isfinite(paired).all()
    assert routed["test_score"] == pytest.approx(paired)


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    ("cls", "argument"),
    [
        (sktmle.QuantileTreatmentEffect, "density_learner"),
        (sktmle.AverageTreatmentEffect, "outcome_learner"),
    ],
)
def test_search_picks_the_correct_models(cls, argument, routing):
    data = make_kang_schafer(3000, random_state=0)
    both, wrong, right = np.hstack([data.X, data.Z]), [0, 1, 2, 3], [4, 5, 6, 7]
    grid = {
        "propensity_learner": [on(c, LogisticRegression()) for c in (wrong, right)],
        argument: [on(c, LinearRegression()) for c in (wrong, right)],
    }
    search = GridSearchCV(cls(cv=2, random_state=0), grid, cv=3, error_score="raise")
    with config_context(enable_metadata_routing=routing):
        if routing:
            search.fit(both, data.T, Y=data.Y)
        else:
            search.fit(both, np.column_stack([data.T, data.Y]))
    assert search.best_params_ == {name: options[1] for name, options in grid.items()}


@pytest.mark.parametrize("cls", KINDS)
def test_weights_and_groups_reach_the_estimator_in_a_searched_pipeline(cls):
    weight, groups = np.random.default_rng(0).uniform(0.5, 2, len(Y)), np.arange(len(Y)) // 3
    scaled = StandardScaler().fit_transform(X)
    direct = linear(cls).fit(scaled, T, Y, sample_weight=weight, groups=groups)
    name = cls.__name__.lower()
    pipeline = make_pipeline(StandardScaler(), linear(cls))
    pipeline.fit(X, TY, **{f"{name}__sample_weight": weight, f"{name}__groups": groups})
    assert pipeline[-1].stderr_ == pytest.approx(direct.stderr_)
    with config_context(enable_metadata_routing=True):
        pipeline[0].set_fit_request(sample_weight=False)
        grid = {f"{name}__propensity_learner__C": [1.0]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise")
        search.fit(X, T, Y=Y, sample_weight=weight, groups=groups)
    assert search.best_estimator_[-1].stderr_ == pytest.approx(direct.stderr_)


def test_a_search_without_routing_says_how_to_pass_y():
    search = GridSearchCV(linear(ESTIMATORS[1]), {"cv": [2]}, cv=KFold(2), error_score="raise")
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        search.fit(X, T, Y=Y)


def test_set_params_reaches_one_library_member():
    library = [
        ("ridge", sktmle.LocationScaleDensity(Ridge())),
        ("bins", sktmle.BinnedHazardDensity()),
    ]
    original = sktmle.QuantileTreatmentEffect(
        0.5, sktmle.SuperLearnerDensity(library), method=TMLE()
    )
    changed = clone(original).set_params(
        density_learner__ridge__regressor__alpha=7,
        density_learner__bins=sktmle.BinnedHazardDensity(n_bins=3),
        method__fluctuation="weighted",
    )
    fold = changed.fit(X, T, Y).outcome_learners_[1].estimators_[0]
    assert fold["ridge"].regressor_.alpha == 7
    assert changed.get_params()["density_learner__bins__n_bins"] == 3
    assert original.get_params()["density_learner__ridge__regressor__alpha"] == 1


def test_score_is_the_log_likelihood():
    fitted = linear(sktmle.AverageTreatmentEffect, cross_fit=False).fit(X, T, Y)
    propensity = LogisticRegression().fit(X, T).predict_proba(X)[np.arange(len(T)), T]
    errors = [
        Y[a == T] - LinearRegression().fit(X[a == T], Y[a == T]).predict(X[a == T]) for a in (0, 1)
    ]
    wanted = np.log(propensity).mean() - np.log(np.mean(np.concatenate(errors) ** 2)) / 2
    assert fitted.score(X, T, Y) == pytest.approx(wanted)


@pytest.mark.parametrize("density", [LogisticRegression(), LinearRegression(), "fast"])
def test_score_is_finite_far_beyond_the_training_range(density):
    fitted = sktmle.QuantileTreatmentEffect(0.5, density, random_state=0).fit(X, T, Y)
    assert -np.inf < fitted.score(X, T, Y * 1e12) < fitted.score(X, T, Y)


def test_pickles_load_in_a_new_process(tmp_path):
    fitted = [cls("fast", "fast", random_state=0).fit(X, T, Y) for cls in ESTIMATORS[:-1]]
    fitted.append(
        sktmle.TailMeanEffect("fast", "fast", quantiles=0.25, random_state=0).fit(X, T, Y)
    )
    (tmp_path / "in").write_bytes(pickle.dumps((fitted, X, T, Y)))
    code = (
        "import pickle; fitted, *data = pickle.load(open('in', 'rb'));"
        "pickle.dump([(e.summary(), e.score(*data)) for e in fitted], open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for estimator, (table, score) in zip(
        fitted, pickle.loads((tmp_path / "out").read_bytes()), strict=True
    ):
        pd.testing.assert_frame_equal(table, estimator.summary())
        assert score == estimator.score(X, T, Y)


@everyone
def test_no_copy_of_x_is_kept(cls):
    stored = pickle.dumps(cls("fast", "fast", random_state=0).fit(X, T, Y))
    for dtype in (np.float64, np.float32):
        assert sum(value.tobytes() in stored for value in X[:, 2].astype(dtype)) < 10
