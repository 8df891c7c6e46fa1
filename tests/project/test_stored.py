"""Estimators pickled by a release keep opening, under the dependency versions that wrote them.

``python -m tests.project.test_stored`` writes the file of a new format, and never rewrites one.
"""

import gzip
import pickle
import pickletools
from importlib.metadata import version

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from sktmle._stored import FORMAT
from sktmle.methods import CollaborativeTMLE
from tests.helpers import DATA, ESTIMATORS, QUANTILE, REGRESSION, TAILS, linear, on, simple_data

X, T, Y = simple_data(150)
Y = np.maximum(Y, -0.5)
STORED = sorted(DATA.glob("format*.pickle.gz"))


def versions():
    packages = "numpy", "pandas", "scikit-learn", "scipy", "lightgbm"
    return {name: version(name).split(".")[:2] for name in packages}


def treatment(estimator):
    """The estimators with a control_label get a third level."""
    return T if estimator.get_params().get("control_label") is None else T + T * (X[:, 2] > 0)


def outcomes(is_family):
    return np.c_[Y, 5 + np.roll(Y, 1)] if is_family else Y


def answers(fitted):
    if isinstance(fitted, sktmle.Estimates):
        return np.r_[np.ravel(fitted.conf_int()), np.ravel(fitted.equality_test())]
    if not hasattr(fitted, "conf_int"):
        return np.array([fitted.score(X, Y)])
    found = [
        fitted.summary(simultaneous=True),
        fitted.score(X, treatment(fitted), outcomes(hasattr(fitted, "outcomes_"))),
        fitted.diagnostics(X).balance,
    ]
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in found])


@pytest.fixture
def opened(request):
    def load(path):
        with gzip.open(path) as file:
            if (written := pickle.load(file)) != versions():
                stop = pytest.fail if request.config.getoption("--pinned", False) else pytest.skip
                stop(f"written under {written}; run ./run test-stored")
            return pickle.load(file)

    return load


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_stored_estimators_open_whole(path, opened):
    for fitted, wanted in opened(path):
        np.testing.assert_allclose(answers(fitted), wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sktmle.SmallSampleWarning", "ignore::sktmle.InfluenceWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_stored_nuisances_can_be_targeted_again(path, opened):
    for fitted, _ in opened(path):
        if hasattr(fitted, "nuisances_"):
            y = outcomes(hasattr(fitted, "outcomes_"))
            again = clone(fitted).fit_from_nuisances(fitted.nuisances_, treatment(fitted), y, X=X)
            if fitted._format == FORMAT:  # a later release may target them better
                np.testing.assert_allclose(again.conf_int()[0], fitted.conf_int()[0], rtol=1e-4)
            np.testing.assert_allclose(again.stderr_, fitted.stderr_, rtol=0.25)
            assert np.all(np.abs(again.estimate_ - fitted.estimate_) <= fitted.stderr_ / 2)
            assert np.isfinite(fitted.clipping_path([0.05], X=X)["stderr"]).all()


DOSE, UPTAKE = X[:, 0] + 2 * np.sin(np.arange(len(Y))), T * (X[:, 1] > -0.5)
TIMES = pd.DataFrame({"left": np.arange(len(Y)) % 4 > 0, "time": np.exp(Y / 3)})
# For the other designs: the T and Y of each estimator, and any further argument.
DESIGNS = {
    sktmle.SurvivalEffect: ((T, TIMES), {}),
    sktmle.SurvivalQuantileEffect: ((T, TIMES), {}),
    sktmle.ComplierEffect: ((UPTAKE, Y), {"instrument": T}),
    sktmle.ShiftEffect: ((DOSE, Y), {}),
    sktmle.QuantileShiftEffect: ((DOSE, Y), {}),
    sktmle.DoseResponse: ((DOSE, Y), {}),
}


def design_answers(fitted):
    if isinstance(fitted, sktmle.heterogeneity.Rule):
        return np.r_[fitted.predict(X), fitted.value_.conf_int().ravel(), len(str(fitted))]
    data, options = DESIGNS[type(fitted)]
    return np.r_[fitted.conf_int().ravel(), fitted.score(X, *data, **options)]


@pytest.mark.parametrize("path", sorted(DATA.glob("designs*.pickle.gz")), ids=lambda p: p.name)
def test_stored_fits_of_other_designs_and_rules_open_whole(path, opened):
    for fitted, wanted in opened(path):
        np.testing.assert_allclose(design_answers(fitted), wanted, rtol=1e-4, atol=1e-6)


def test_a_preset_of_format_2_reads_a_raw_table_as_it_did(opened):
    """It took text dates and "A " for categories of their own, and must go on doing so."""
    fitted, columns, wanted = opened(DATA / "raw_table.pickle.gz")
    table = pd.DataFrame(columns)
    np.testing.assert_allclose(fitted.predict_propensity(table), wanted, rtol=1e-5)
    assert np.ptp(wanted) > 0.2


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("path", STORED[:2], ids=lambda path: path.name)
def test_older_estimators_gain_the_new_features(path, opened):
    for fitted, _ in opened(path)[:6]:
        assert fitted.get_params().keys() == type(fitted)().get_params().keys()
        arms = fitted.arms()
        assert np.all(np.abs(arms.estimate_ - fitted.arm_estimates_.ravel()) <= arms.stderr_ / 2)
        assert np.isfinite(fitted.subgroups(X[:, 0] > 0).estimate_).all()
        assert "rows" in fitted.population_
        np.testing.assert_array_equal(answers(pickle.loads(pickle.dumps(fitted))), answers(fitted))


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_stored_estimators_can_be_joined_with_new_ones(path, opened):
    new = linear(sktmle.AverageTreatmentEffect).fit(X, T, Y)
    old = next(fitted for fitted, _ in opened(path) if type(fitted) is type(new))
    joined = sktmle.Estimates.join({"old": old, "new": new})
    np.testing.assert_array_equal(joined.stderr_, [*old.stderr_, *new.stderr_])
    assert joined.covariance_[0, 1] > 0.8 * joined.stderr_.prod()


def test_cloudpickle_and_joblib_store_a_fit(tmp_path):
    """The first is the manual's route for MLflow."""
    fitted = linear(sktmle.QuantileTreatmentEffect).fit(X, T, Y)
    joblib.dump(fitted, tmp_path / "fit")
    for again in (pickle.loads(cloudpickle.dumps(fitted)), joblib.load(tmp_path / "fit")):
        np.testing.assert_array_equal(answers(again), answers(fitted))


def test_a_pickle_names_no_module_but_the_one_for_stored_state():
    stored = pickle.dumps(sktmle.QuantileTreatmentEffect(cv=2, random_state=0).fit(X, T, Y))
    texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    assert {text for text in texts if text.startswith("sktmle")} == {"sktmle._stored"}


def test_a_newer_format_is_refused(monkeypatch):
    fitted = linear(sktmle.AverageTreatmentEffect).fit(X, T, Y)
    with monkeypatch.context() as patch:
        patch.setattr("sktmle._stored.FORMAT", FORMAT + 1)
        stored = [pickle.dumps(value) for value in (fitted, fitted.nuisances_, clone(fitted))]
    for data in stored:
        with pytest.raises(ValueError, match=f"format {FORMAT + 1}, by a newer release"):
            pickle.loads(data)


def test_a_pickle_holds_few_bytes_a_row_and_loses_nothing():
    data = simple_data(4000)
    fitted = sktmle.AverageTreatmentEffect("fast", "fast", cv=2, random_state=0).fit(*data)
    clipped, stored = fitted.propensity_, pickle.dumps(fitted)
    assert b"residuals" not in stored
    assert len(stored) - len(pickle.dumps(fitted._fit.models)) < 75 * 4000
    opened = pickle.loads(stored)
    np.testing.assert_array_equal(opened.propensity_, clipped)
    np.testing.assert_array_equal(
        opened.nuisances_[0].folds, fitted.nuisances_[0].folds, strict=True
    )
    np.testing.assert_array_equal(opened.arms().summary(), fitted.arms().summary())
    means = opened.nuisances_[0].provenance.errors.probe
    np.testing.assert_allclose(
        np.diff(means[1])[:, 0], opened.predict(data[0][means[0]]), atol=1e-5
    )


def test_the_current_format_is_stored():
    assert (DATA / f"format{FORMAT}.pickle.gz").exists()


if __name__ == "__main__":
    options = {"cv": 2, "random_state": 0}
    hazard = on([0, 1], LogisticRegression())
    causal = [cls(**options) for cls in (*QUANTILE, *REGRESSION, *TAILS)] + [
        sktmle.AverageTreatmentEffect(
            control_label=1, contrast="lift", population="overlap", **options
        ),
        QUANTILE[1](0.5, hazard, quantiles=[0.2, 0.6], n_repeats=2, **options),
        ESTIMATORS[4](
            LogisticRegression(), LinearRegression(), method=CollaborativeTMLE(), **options
        ),
        QUANTILE[1]("fast", "fast", max_train_size=120, **options),
    ]
    learners = [sktmle.SuperLearnerDensity(**options), sktmle.QuantileGridDensity(n_quantiles=3)]
    fits = [e.fit(X, treatment(e), Y) for e in causal] + [learner.fit(X, Y) for learner in learners]
    fits += [fits[9].arms(), sktmle.HighlyAdaptiveLassoRegressor(1, n_knots=8, cv=2).fit(X, Y)]
    family = sktmle.Estimates.join({"all": fits[4], "treated": fits[5]})
    fits += [family, family.derive(lambda e: {"all": e.iloc[0], "gap": e.iloc[1] - e.iloc[0]})]
    several = sktmle.AverageTreatmentEffect(0.5, "linear", ratios={2: (0, 1)}, **options)
    several.fit(X, T, outcomes(is_family=True)).summary(adjust="holm")
    fits += [several]
    with gzip.open(DATA / f"format{FORMAT}.pickle.gz", "xb") as file:
        pickle.dump(versions(), file)
        pickle.dump([(fitted, answers(fitted)) for fitted in fits], file)
    policy = {"shift": 0.3}
    others = [
        cls(**options | (policy if "Shift" in cls.__name__ else {})).fit(X, *data, **more)
        for cls, (data, more) in DESIGNS.items()
    ]
    others += [
        sktmle.heterogeneity.learn_rule(fits[4], X, budget=0.5, max_depth=k) for k in (None, 2)
    ]
    with gzip.open(DATA / f"designs{FORMAT}.pickle.gz", "xb") as file:
        pickle.dump(versions(), file)
        pickle.dump([(fitted, design_answers(fitted)) for fitted in others], file)
