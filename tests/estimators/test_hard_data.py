"""Point masses, rare events, small arms, no overlap, and learners that misbehave."""

import warnings

import numpy as np
import pytest
from causaldata import nsw_mixtape
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import sktmle
from sktmle import LearnerWarning, PositivityWarning, SmallSampleWarning
from tests.helpers import EFFECTS, ESTIMATORS, MEAN, QUANTILE, REGRESSION, linear, simple_data

X, T, Y = simple_data(600)
everyone = pytest.mark.parametrize("cls", ESTIMATORS)


def test_nsw_earnings():
    data = nsw_mixtape.load_pandas().data
    fitted = sktmle.QuantileTreatmentEffect(quantiles=[0.1, 0.5, 0.75, 0.9], random_state=0)
    table = fitted.fit(data.drop(columns=["treat", "re78"]), data["treat"], data["re78"]).summary()
    assert table.loc[0.1].to_dict() == {
        "estimate": 0, "stderr": 0, "ci_lower": 0, "ci_upper": 0, "p_value": 1, "point_mass": True
    }  # fmt: skip
    rest = table.iloc[1:]
    # The experiment is randomised, so the difference of sample quantiles is a fair check.
    plain = data.groupby("treat")["re78"].quantile(rest.index).unstack().diff().iloc[1]
    assert not rest["point_mass"].any()
    assert (np.abs(rest["estimate"] - plain) < rest["stderr"]).all()
    assert rest["stderr"].between(400, 3000).all()


@pytest.mark.parametrize("cls", QUANTILE)
@pytest.mark.parametrize(
    "density", ["default", LinearRegression(), LogisticRegression(max_iter=500)]
)
@pytest.mark.parametrize("zeros", [0.3, 0.6, 0.95])
def test_zeros(cls, density, zeros):
    rng = np.random.default_rng(0)
    X, T, Y = simple_data(2000)
    y = np.exp(Y / 2) * (rng.random(2000) > zeros)
    fitted = cls(
        LogisticRegression(),
        density,
        quantiles=[zeros - 0.12, (1 + zeros) / 2],
        cv=2,
        random_state=0,
    )
    fitted.fit(X, T, y)
    assert list(fitted.point_mass_) == [True, False]
    assert (fitted.arm_estimates_[:, 0] == 0).all()
    assert (fitted.arm_estimates_[:, 1] > 0.3).all()
    assert np.diff(fitted.conf_int()[1]) > 0


@pytest.mark.parametrize("cls", QUANTILE)
@pytest.mark.parametrize("method", ["tmle", "aipw", "one_step", "firpo", "ipw"])
@pytest.mark.parametrize("density", ["fast", LinearRegression(), LogisticRegression(max_iter=500)])
def test_quantiles_of_a_count_are_counts(cls, method, density):
    y = np.random.default_rng(0).poisson(np.exp(0.7 + 0.3 * X[:, 0] + 0.4 * T))
    fitted = cls(
        LogisticRegression(), density, quantiles=[0.2, 0.5, 0.8], method=method, random_state=0
    )
    fitted.fit(X, T, y)
    assert fitted.point_mass_.all()
    assert np.all(fitted.arm_estimates_ % 1 == 0)
    assert np.all(fitted.conf_int() % 1 == 0)


@pytest.mark.filterwarnings("ignore::sktmle.TargetingWarning")
@everyone
def test_one_huge_outcome(cls):
    spoiled = np.where(np.arange(600) == T.argmax(), 1000 * Y.max(), Y)
    estimator = cls("fast", "fast", random_state=0)
    if cls in (*QUANTILE, sktmle.ExceedanceEffect):
        clean, error = estimator.fit(X, T, Y).estimate_, estimator.stderr_
        assert abs(estimator.fit(X, T, spoiled).estimate_ - clean) < error
        assert estimator.stderr_ == pytest.approx(error, rel=0.3)
    else:
        with pytest.warns(sktmle.InfluenceWarning, match=str(T.argmax())):
            estimator.fit(X, T, spoiled)


@pytest.mark.parametrize("cls", REGRESSION)
def test_binary_outcomes_use_probabilities(cls):
    fitted = cls(LogisticRegression(), LogisticRegression(), random_state=0).fit(X, T, Y > 0)
    assert len(np.unique(fitted.predict(X))) == len(X)
    assert np.abs(fitted.conf_int()).max() <= 1
    with pytest.raises(ValueError, match="LinearSVC.*predict_proba"):
        cls(0.5, LinearSVC()).fit(X, T, Y > 0)
    with pytest.raises(ValueError, match="is a classifier, and Y is not 0/1"):
        cls(0.5, LogisticRegression()).fit(X, T, Y)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
@pytest.mark.parametrize("cls", REGRESSION)
@pytest.mark.parametrize("learner", [LogisticRegression(), LinearRegression(), "default"])
def test_two_events_all_in_one_arm(cls, learner):
    y = np.isin(np.arange(200), np.flatnonzero(T)[:2])
    with pytest.warns(SmallSampleWarning, match="rarer value"):
        fitted = cls(LogisticRegression(), learner, random_state=0).fit(X[:200], T[:200], y)
    assert 0 < fitted.estimate_[0] < 0.1
    assert np.all(np.diff(fitted.conf_int()) > 0)
    assert len(set(fitted.nuisances_[0].folds[y])) == 2


@everyone
@pytest.mark.parametrize("learners", [(LogisticRegression(), LinearRegression()), (None, None)])
def test_a_constant_outcome(cls, learners):
    fitted = cls(*learners, cv=2, random_state=0)
    with pytest.warns(SmallSampleWarning, match="constant"):
        assert np.isnan(fitted.fit(X, T, np.full(600, 7.0)).conf_int()).all()
    assert cls not in QUANTILE or fitted.point_mass_
    assert fitted.estimate_ == pytest.approx(0 if cls in EFFECTS else 7, abs=1e-9)


@everyone
@pytest.mark.parametrize("learners", [(LogisticRegression(), LinearRegression()), (None, None)])
def test_a_small_arm(cls, learners):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = cls(*learners, random_state=0).fit(X[:100], np.arange(100) < 3, Y[:100])
    assert any("lowered to 3 folds" in str(warning.message) for warning in caught)
    assert {w.category.__module__ for w in caught} == {"sktmle.exceptions"}
    assert np.isfinite(fitted.estimate_).all()
    with pytest.raises(ValueError, match="at least 2 rows.*: 1"):
        linear(cls).fit(X, np.arange(600) < 1, Y)


@pytest.mark.parametrize("cls", QUANTILE)
def test_a_quantile_beyond_the_data(cls):
    with pytest.warns(SmallSampleWarning, match=r"0\.999"):
        fitted = linear(cls, quantiles=[0.5, 0.999]).fit(X, T, Y)
    assert np.isfinite(fitted.conf_int()).all()


@everyone
@pytest.mark.parametrize("clip", ["auto", 0])
@pytest.mark.parametrize("learner", [DecisionTreeClassifier(), "fast"])
def test_no_overlap(cls, clip, learner):
    estimator = linear(cls, learners=(learner, LinearRegression()), propensity_clip=clip)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X, X[:, 0] > 0, Y)
    [warning] = [w for w in caught if w.category is PositivityWarning]
    assert "% of rows were clipped" in str(warning.message)
    assert np.isfinite(estimator.estimate_).all()
    if clip:
        assert np.ptp(estimator.propensity_) < np.ptp(estimator.raw_propensity_)


@everyone
@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced")),
        LGBMClassifier(n_estimators=2, is_unbalance=True, n_jobs=1),
    ],
)
def test_class_weights_are_called_out(cls, learner):
    with pytest.warns(LearnerWarning, match="distorts"):
        linear(cls, learners=(learner, LinearRegression())).fit(X, T, Y)


class Broken(ClassifierMixin, BaseEstimator):
    def __init__(self, raises=True):
        self.raises = raises

    def fit(self, X, y):
        if self.raises:
            raise RuntimeError("out of order")
        return self

    def predict_proba(self, X):
        return np.full((len(X), 2), np.nan)


@everyone
@pytest.mark.parametrize("options", [{}, {"cross_fit": False}])
def test_broken_members(cls, options):
    def fit(learner):
        return linear(cls, learners=(learner, LinearRegression()), **options).fit(X, T, Y)

    broken = [("raises", Broken()), ("nan", Broken(raises=False))]
    with pytest.warns(LearnerWarning, match="'raises'.*out of order.*'nan'.*NaN") as caught:
        fitted = fit(sktmle.SuperLearnerClassifier([*broken, ("glm", LogisticRegression())]))
    assert len(caught) == 1
    assert list(fitted.propensity_learner_.weights_) == [0, 0, 1]
    assert fitted.estimate_ == pytest.approx(fit(LogisticRegression()).estimate_)
    for hopeless in (sktmle.SuperLearnerClassifier(broken), Broken(raises=False)):
        with pytest.raises(sktmle.LearnerError, match="propensity_learner"):
            fit(hopeless)


@everyone
def test_pure_noise(cls):
    noise = np.random.default_rng(1).normal(size=600)
    weights = cls(cv=3, random_state=0).fit(X, T, noise).stacking_weights_["weight"]
    assert weights.groupby("model").sum().to_numpy() == pytest.approx(1)
    assert weights.min() >= 0


@everyone
def test_a_learners_warnings_come_once_and_nothing_is_printed(cls, capfd):
    library = [
        ("slow", LogisticRegression(max_iter=1)),
        ("trees", LGBMClassifier(n_estimators=2, n_jobs=1)),
    ]
    with pytest.warns(LearnerWarning, match="'slow' gave ConvergenceWarning") as caught:
        linear(cls, learners=(sktmle.SuperLearnerClassifier(library), LinearRegression())).fit(
            X, T, Y
        )
    assert [warning.filename for warning in caught] == [__file__]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("cls", QUANTILE)
def test_too_many_hazard_rows_are_refused(cls, monkeypatch):
    monkeypatch.setattr("sktmle.learners.densities._discrete_hazard._MAX_CELLS", 10_000)
    with pytest.raises(ValueError, match="Lower n_bins, or set max_rows"):
        cls(0.5, sktmle.BinnedHazardDensity(DummyClassifier(), n_bins=200)).fit(X, T, Y)
    cls(0.5, sktmle.BinnedHazardDensity(DummyClassifier(), n_bins=200, max_rows=1000)).fit(X, T, Y)


@pytest.mark.parametrize("cls", MEAN)
def test_outcome_bounds_must_hold_the_outcomes(cls):
    with pytest.raises(ValueError, match="beyond outcome_bounds"):
        linear(cls, outcome_bounds=(0, 1)).fit(X, T, Y)
    with pytest.raises(ValueError, match="outcome_bounds must be"):
        linear(cls, outcome_bounds=(9, -9)).fit(X, T, Y)
