"""The forms that X, T and Y take, for every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import sparse
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from xgboost import XGBClassifier, XGBRegressor

import sktmle
from tests.helpers import (
    EFFECTS,
    ESTIMATORS,
    KINDS,
    MISSING,
    QUANTILE,
    confounded,
    in_unit,
    linear,
    simple_data,
)

X, T, Y = simple_data()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
everyone = pytest.mark.parametrize("cls", ESTIMATORS)


def result(estimator, *data, **options):
    estimator.fit(*data, **options)
    return np.r_[estimator.estimate_, estimator.stderr_]


def fast(cls, **options):
    return cls("fast", "fast", cv=2, random_state=0, **options)


@pytest.mark.parametrize("cls", KINDS)
def test_forms_of_treatment(cls):
    wanted = result(linear(cls), X, T, Y)
    forms = [T.astype(float), T.astype(bool), list(T), T[:, None], pd.DataFrame({"t": T})]
    forms += [pd.Series(T).astype(dtype) for dtype in ("Int64", "boolean", "category")]
    for form in [*forms, pl.Series(T), pa.array(T), pa.chunked_array([T])]:
        np.testing.assert_array_equal(result(linear(cls), X, form, Y), wanted)


@pytest.mark.parametrize("cls", KINDS)
@pytest.mark.parametrize("labels", [(1, 2), (-1, 1), ("placebo", "drug")])
def test_other_labels_need_treated_label(cls, labels):
    coded = np.array(labels)[T]
    with pytest.raises(ValueError, match="treated_label") as error:
        linear(cls).fit(X, coded, Y)
    assert all(repr(label) in str(error.value) for label in labels)
    labelled = linear(cls, treated_label=labels[1])
    np.testing.assert_array_equal(result(labelled, X, coded, Y), result(linear(cls), X, T, Y))
    with pytest.raises(ValueError, match="not a value of T"):
        linear(cls, treated_label="other").fit(X, coded, Y)


@everyone
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, 0 * T, Y), r"only one value.*0 \(300 rows\)"),
        ((X, np.arange(300) % 3, Y), r"has 3: 0 \(100 rows\)"),
        ((X, np.r_[np.nan, T[1:]], Y), r"T is missing.*nan \(1 rows\)"),
        ((X, Y, T), "swapped"),
        ((X, T, np.where(Y > 0, "high", "low")), "Y must be numeric"),
        ((X, T, np.where(T == 1, np.inf, Y)), "Y holds infinity"),
        ((X, T, Y[1:]), "Y has 299 rows and X has 300"),
        ((X[1:], T, Y), "T has 300 rows and X has 299"),
        ((X[:0], T[:0], Y[:0]), "no rows"),
        ((X[:, 0], T, Y), "2-D"),
        ((X, T), "Y is missing"),
        ((X, np.c_[T, T], Y), "single column"),
        ((pl.DataFrame(X).lazy(), T, Y), "collect"),
        ((FRAME, pd.Series(T)[::-1], Y), "index of T differs"),
    ],
)
def test_bad_data(cls, data, message):
    with pytest.raises(ValueError, match=message):
        linear(cls).fit(*data)


@everyone
@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("method", "magic"),
        ("cv", 1),
        ("cv", "five"),
        ("cv", [(np.arange(150), np.arange(150, 300))]),
        ("cross_fit", "no"),
        ("n_repeats", 0),
        ("n_bootstrap", -1),
        ("propensity_clip", 0.5),
        ("propensity_clip", None),
        ("propensity_learner", 1.0),
        ("propensity_learner", "quick"),
        ("propensity_learner", LogisticRegression),
        ("propensity_learner", LinearRegression()),
    ],
)
def test_bad_options_are_named(cls, option, value):
    with pytest.raises(ValueError, match=option):
        linear(cls).set_params(**{option: value}).fit(X, T, Y)


@pytest.mark.parametrize("quantiles", [0, 50, [], [0.5, np.nan], "median", [[0.5]]])
def test_bad_quantiles(quantiles):
    with pytest.raises(ValueError, match="quantiles must be"):
        linear(QUANTILE[1], quantiles=quantiles).fit(X, T, Y)


@pytest.mark.parametrize("cls", KINDS)
@pytest.mark.parametrize("make", [linear, fast])
def test_forms_of_x(cls, make):
    wanted = result(make(cls), X, T, Y)
    tables = [X.tolist(), FRAME, pl.from_pandas(FRAME), pa.table(FRAME), sparse.coo_matrix(X)]
    for table in tables:
        estimator = make(cls)
        np.testing.assert_allclose(result(estimator, table, T, Y), wanted, rtol=1e-4)
        assert np.isfinite(estimator.score(table, T, Y))


class Spy(DummyClassifier):
    seen = []

    def fit(self, X, y, sample_weight=None):
        Spy.seen.append(X)
        return super().fit(np.zeros(len(y)), y, sample_weight)

    def predict_proba(self, X):
        Spy.seen.append(X)
        return super().predict_proba(np.zeros(X.shape[0]))


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@everyone
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table, None])
def test_learners_get_the_table_as_it_came(cls, convert):
    frame = FRAME.assign(kind=pd.Categorical(np.where(X[:, 0] > 0, "x", "y")), count=T * 0 + 3)
    table = convert(frame) if convert else sparse.csr_array(X)
    Spy.seen.clear()
    cls(Spy(), Spy(), cv=2).fit(table, T, Y if cls in QUANTILE else Y > 0)
    assert len(Spy.seen) >= 8
    for seen in Spy.seen:
        assert sparse.issparse(seen) if convert is None else type(seen) is type(table)
        if convert is pd.DataFrame:
            assert seen.dtypes[:5].equals(frame.dtypes)
        elif convert:
            assert seen.select(list(frame)).schema == table.schema


def raw_frame():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "tiny": X[:, 0] * 1e-9,
            "huge": X[:, 1] * 1e12 + 1e15,
            "copy": X[:, 0] * 1e-9,
            "gaps": np.where(rng.random(300) < 0.2, np.nan, X[:, 2]),
            "text": ["once", None, *rng.choice(["p", "q", "r"], 298)],
            "category": pd.Categorical(rng.choice([10, 20], 300)),
            "flag": pd.array([None, *(rng.random(299) < 0.5)], dtype="boolean"),
            "date": pd.Timestamp("2020-01-01", tz="UTC")
            + pd.to_timedelta(rng.integers(999, size=300), "D"),
            "wait": pd.to_timedelta(rng.integers(99, size=300), "h"),
            "constant": 1,
            "empty": np.nan,
        }
    )


@pytest.mark.parametrize("cls", KINDS)
def test_presets_take_a_raw_frame(cls):
    frame, clean = raw_frame(), cls("fast", "fast", random_state=0).fit(X, T, Y)
    raw = cls(random_state=0).fit(frame, T, Y)
    assert np.all(np.abs(raw.estimate_ - clean.estimate_) < 2 * clean.stderr_)
    assert list(raw.feature_names_in_) == list(frame)
    assert np.isfinite(raw.predict_propensity(frame.assign(text="new", gaps=np.nan))).all()
    wanted = result(fast(cls), frame, T, Y)
    for other in (pl.from_pandas(frame), pa.table(frame)):
        np.testing.assert_allclose(result(fast(cls), other, T, Y), wanted, rtol=1e-4)


@everyone
def test_a_users_learner_fails_by_name_and_fold(cls):
    message = "propensity_learner.*'LogisticRegression' failed in fold 1 of 5"
    with pytest.raises(sktmle.LearnerError, match=message):
        linear(cls).fit(raw_frame(), T, Y)


@pytest.mark.filterwarnings("ignore::sktmle.PositivityWarning")
@pytest.mark.parametrize("cls", KINDS)
@pytest.mark.parametrize("library", ["linear", "lightgbm", "xgboost", "preset"])
@confounded
def test_column_names_do_not_matter(cls, library):
    classifier, regressor = {
        "linear": (LogisticRegression(), LinearRegression()),
        "lightgbm": (
            LGBMClassifier(n_estimators=5, n_jobs=1),
            LGBMRegressor(n_estimators=5, n_jobs=1),
        ),
        "xgboost": (
            XGBClassifier(n_estimators=3, n_jobs=1),
            XGBRegressor(n_estimators=3, n_jobs=1),
        ),
        "preset": ("fast", "fast"),
    }[library]
    options = {"pool_arms": True} if cls in EFFECTS else {}
    estimator = cls(
        classifier, classifier if cls in QUANTILE else regressor, cv=2, random_state=0, **options
    )
    wanted = result(estimator, FRAME, T, Y)
    for names in (
        [3, 0, 4],
        ["a,b", "c[0]", 'd<"e'],
        ["T", "hazard_bin", "T_"],
        [0, "b", ("c", 1)],
    ):
        np.testing.assert_allclose(
            result(estimator, FRAME.set_axis(names, axis=1), T, Y), wanted, rtol=1e-6
        )


@everyone
def test_rows_go_by_position(cls):
    index = np.random.default_rng(0).integers(50, size=300)
    data = FRAME.set_axis(index), pd.Series(T, index), pd.Series(Y, index)
    np.testing.assert_allclose(result(linear(cls), *data), result(linear(cls), X, T, Y))


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("cls", KINDS)
def test_forms_of_outcome(cls):
    whole = np.round(20 * Y)
    wanted = result(linear(cls), X, T, whole)
    for form in (
        whole.astype(int),
        whole.astype(np.float32),
        pd.array(whole, dtype="Int64"),
        pl.Series(whole),
    ):
        np.testing.assert_array_equal(result(linear(cls), X, T, form), wanted)
    np.testing.assert_array_equal(
        result(linear(cls), X, T, Y > 0), result(linear(cls), X, T, 1.0 * (Y > 0))
    )


@pytest.mark.parametrize("cls", KINDS)
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_presets_work_in_any_unit(cls, scale, shift):
    plain = cls(cv=2, random_state=0).fit(X, T, Y)
    moved, units = in_unit(plain, scale, shift)
    moved.fit(X, T, scale * Y + shift)
    restored = (moved.estimate_ - shift * (cls in MISSING)) / units
    assert np.all(np.abs(restored - plain.estimate_) < 0.01 * plain.stderr_)
    np.testing.assert_allclose(moved.stderr_ / units, plain.stderr_, rtol=0.01)


@pytest.mark.parametrize("cls", EFFECTS)
def test_missing_outcomes_in_an_effect(cls):
    gappy = np.where(np.arange(300) % 10 == 0, np.nan, Y)
    with pytest.warns(sktmle.MissingOutcomeWarning, match="30 of 300"):
        linear(cls).fit(X, T, gappy)
    Spy.seen.clear()
    fitted = linear(cls, missingness_learner=Spy(), cross_fit=False).fit(X, T, gappy)
    np.testing.assert_array_equal(Spy.seen[0], np.c_[X, T])
    assert (fitted.summary()["n_missing"] == 30).all()
    assert np.isfinite(fitted.score(X, T, gappy))


@pytest.mark.parametrize("cls", MISSING)
def test_missing_outcome_estimators(cls):
    wanted = result(linear(cls), X, T, Y)
    for filler in (np.nan, np.inf, -1e300, "n/a", None):
        unread = pd.Series(Y, dtype=object).where(T == 1, filler)
        np.testing.assert_array_equal(result(linear(cls), X, T, unread), wanted)
    with pytest.raises(ValueError, match="NaN in 1 rows where T says"):
        linear(cls).fit(X, T, np.where(np.arange(300) == T.argmax(), np.nan, Y))
    whole = linear(cls).fit(X, np.ones(300), Y)
    if cls in QUANTILE:
        assert whole.estimate_[0] == np.quantile(Y, 0.5, method="inverted_cdf")
    else:
        assert (whole.estimate_[0], whole.stderr_[0]) == pytest.approx(
            (Y.mean(), Y.std(ddof=1) / 300**0.5)
        )


@everyone
@confounded
def test_new_rows_must_have_the_fitted_columns(cls):
    fitted = cls(DummyClassifier(), DummyRegressor()).fit(FRAME, T, Y)
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict_propensity(FRAME[["b", "a", "c"]])
    with pytest.raises(ValueError, match="expecting 3 features"):
        fitted.score(X[:, :2], T, Y)
