"""The presets read a column for what it holds, and say so when they cannot."""

import io
from datetime import date, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from sktmle import AverageTreatmentEffect, DataWarning
from sktmle.inputs._encoder import TableEncoder
from sktmle.inputs._reading import read_amounts
from tests.helpers import confounded, linear, on, simple_data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 2))
T = RNG.binomial(1, expit(X[:, 0]))
Y = T + 2 * X[:, 0] + RNG.normal(size=600)
DAYS = pd.Timestamp("2022-01-01") + pd.to_timedelta(np.round(300 * X[:, 0]), "D")
MOMENTS = DAYS + pd.to_timedelta(RNG.integers(1440, size=600), "min")


def swapped(text):
    return text.translate(str.maketrans(",.", ".,"))


NUMBER_SPELLINGS = {
    "plain": "{:.2f}".format,
    "exponent": "{:.9E}".format,
    "thousands": "{:,.2f}".format,
    "German": lambda v: swapped(f"{v:,.2f}"),
    "French": lambda v: f"{v:,.2f} €".replace(",", "\u202f").replace(".", ",").replace("-", "−"),
    "Swiss": lambda v: f"CHF {v:,.2f}".replace(",", "'"),
    "dollars": lambda v: f"{'-' * (v < 0)}${abs(v):,.2f}",
    "accountant": lambda v: f"({-v:,.2f})" if v < 0 else f" {v:,.2f} ",
    "trailing minus": lambda v: f"{abs(v):.2f}{'-' * (v < 0)}",
    "percent": "{:.2f}%".format,
    "unit": "{:.2f} kg".format,
    "full width": lambda v: f"{v:.2f}".translate({48 + k: 0xFF10 + k for k in range(10)}),
}
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
SPANISH = "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"


def encoded(column, fitted=None):
    table = pd.DataFrame({"c": column})
    encoder = TableEncoder().fit(table if fitted is None else pd.DataFrame({"c": fitted}))
    assert not encoder.summary()["concern"].any()
    return encoder.transform(table)


def concern(column):
    return TableEncoder().fit(pd.DataFrame({"c": column})).summary()["concern"].item()


def fast(cls=AverageTreatmentEffect):
    return cls("fast", "fast", cv=3, random_state=0)


@pytest.mark.parametrize("spell", NUMBER_SPELLINGS.values(), ids=NUMBER_SPELLINGS)
@given(st.lists(st.integers(-(10**9), 10**9), min_size=3, max_size=20, unique=True))
def test_spellings_of_numbers(spell, cents):
    values = [cent / 100 for cent in cents]
    amounts = read_amounts(pd.Series([*map(spell, values), "?", None]))
    np.testing.assert_array_equal(amounts.values, [*values, np.nan, np.nan])
    assert not amounts.ambiguity


@pytest.mark.parametrize(
    "column",
    [
        *map(DAYS.strftime, ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]),
        *map(DAYS.strftime, ["%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%m/%d/%y", "%d/%m/%y"]),
        DAYS.strftime("%a, %d %b %Y"),
        [f"{d.month}/{d.day}/{d.year}" for d in DAYS],
        [f"{d.year}年{d.month}月{d.day}日" for d in DAYS],
        [f"{d.day}. {GERMAN.split()[d.month - 1]} {d.year}" for d in DAYS],
        [f"{d.day} de {SPANISH.split()[d.month - 1]} de {d.year}" for d in DAYS],
        DAYS.date,
        DAYS.to_period("D"),
        DAYS.as_unit("s"),
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
        pd.array(DAYS.tz_localize("UTC"), pd.ArrowDtype(pa.timestamp("us", "UTC"))),
    ],
    ids=lambda column: str(column[0]),
)
def test_forms_of_dates(column):
    np.testing.assert_array_equal(encoded(column), encoded(DAYS))
    np.testing.assert_array_equal(encoded(column, fitted=DAYS), encoded(DAYS))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"]
)
def test_dates_with_times(form):
    np.testing.assert_array_equal(encoded(MOMENTS.strftime(form)), encoded(MOMENTS))


def test_months_quarters_durations_and_vectors():
    for unit in "MQ":
        periods = DAYS.to_period(unit)
        np.testing.assert_array_equal(encoded(periods.astype(str)), encoded(periods.start_time))
    waits = MOMENTS - DAYS
    for column in (waits.astype(str), MOMENTS.strftime("%H:%M"), MOMENTS.time):
        np.testing.assert_array_equal(encoded(column), encoded(waits))
    np.testing.assert_array_equal(encoded(list(X)), TableEncoder().fit_transform(X))


def test_a_new_row_is_read_as_the_fitted_ones_were():
    encoder = TableEncoder().fit(
        pd.DataFrame({"d": DAYS.strftime("%d/%m/%Y"), "n": ["1.234,5", "7,25"] * 300})
    )
    text = pd.DataFrame({"d": ["01/02/2022"], "n": ["1.234"]})
    plain = pd.DataFrame({"d": [date(2022, 2, 1)], "n": [Decimal(1234)]})
    np.testing.assert_array_equal(encoder.transform(text), encoder.transform(plain))
    assert not encoder.transform(pd.DataFrame({"d": ["unknown"], "n": [None]})).any()
    with pytest.raises(ValueError, match="'d' of X held dates"):
        encoder.transform(plain.assign(d=44593))


@pytest.mark.parametrize(
    "labels",
    [
        ["never", "2", "3", "4", "always"],
        ["0", "1", "2", "3", "4", "5+"],
        ["2g", "3g", "4g", "wifi", "cable"],
    ],
)
def test_no_level_is_lost_where_words_and_numbers_mix(labels):
    table = pd.DataFrame({"c": labels * 20})
    encoder = TableEncoder().fit(table)
    design = np.c_[encoder.transform(table), np.ones(len(table))]
    assert np.linalg.matrix_rank(design.astype(np.float32)) == len(labels)
    np.testing.assert_array_equal(encoder.transform(table[-1:]), design[-1:, :-1])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [(DAYS.strftime("%d/%m/%Y"), "12/25/2022"), ([f"{k}.5 kg" for k in range(60)], "150 lb")],
)
def test_a_new_value_in_another_spelling_is_not_guessed_at(fitted, new):
    with pytest.warns(DataWarning, match=f"'c' of X has values, such as '{new}'"):
        assert not encoded([new], fitted).any()


def test_two_digit_years_run_on_across_1969():
    births = pd.date_range("1935-01-01", "2005-01-01", periods=200).normalize()
    np.testing.assert_array_equal(encoded(births.strftime("%m/%d/%y")), encoded(births))


def test_a_baseline_and_a_factorial_design_are_not_taken_for_copies():
    rng, k = np.random.default_rng(0), np.arange(2000)
    before, treated = rng.normal(80, 15, (2000, 1)), k % 2
    fast().fit(before, treated, before[:, 0] - treated + rng.normal(0, 1.5, 2000))
    fast().fit(np.c_[k // 2 % 50, k // 100 % 10], treated, rng.random(2000) < 0.05)


def test_labels_that_differ_by_accident_are_one():
    clean = RNG.choice(["zürich", "new york", "oslo"], 600)
    messy = [
        (word.upper(), f" {word.replace(' ', '  ')}\t", word.replace("ü", "u\u0308"))[k % 3]
        for k, word in enumerate(clean)
    ]
    np.testing.assert_array_equal(encoded(messy), encoded(clean))
    codes = pd.Categorical(RNG.integers(4, size=600))
    for column in (np.array(codes), np.array(codes, float), np.array(codes).astype(str)):
        np.testing.assert_array_equal(encoded(column, fitted=codes), encoded(codes))


@pytest.mark.parametrize(
    "labels",
    [
        ["s1", "s2", "s30"],
        ["18-24", "25-34", "65+"],
        ["1st", "2nd", "3rd"],
        ["March", "May", "June"],
        ["v1.2.3", "v1.3.0", "v2.0.1"],
        ["10 kg", "10 lb", "12 oz"],
        ["NA", "EU", "AS"],
        ["Market-01", "Market-02", "Outlet-03"],
        ["7422-09", "7423-01", "8001-11"],
    ],
)
def test_labels_with_digits_or_month_names_stay_labels(labels):
    np.testing.assert_array_equal(encoded(labels * 20), np.tile(np.eye(3), (20, 1)))


def test_one_meaning_in_any_container():
    frame = pd.DataFrame(
        {
            "code": pd.Categorical(RNG.choice(["1", "2", "3"], 600)),
            "day": DAYS.date,
            "clock": [time(k % 24) for k in range(600)],
            "wait": [timedelta(hours=k) for k in range(600)],
            "flag": [None, *(X[1:, 0] > 0).tolist()],
            "money": [Decimal(k) / 100 for k in range(600)],
            "vector": X.tolist(),
        }
    )
    wanted = TableEncoder().fit(frame)
    assert list(wanted.summary()["n_outputs"]) == [3, 5, 1, 1, 2, 1, 2]
    for other in (pa.table(frame), pl.from_arrow(pa.table(frame))):
        np.testing.assert_array_equal(TableEncoder().fit_transform(other), wanted.transform(frame))
        np.testing.assert_array_equal(wanted.transform(other), wanted.transform(frame))
    text = np.c_[X, RNG.choice(["u", "v"], 600)]
    np.testing.assert_array_equal(
        TableEncoder().fit_transform(text)[:, :2], TableEncoder().fit_transform(X)
    )


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ([f"0{1 + k % 9}/0{1 + k % 7}/2020" for k in range(60)], "two ways"),
        (["950", "87", "1.234", "12.500"] * 20, "two ways, and '1.234' was taken as 1234"),
        ([f"user{k}" for k in range(100)], "identifier or free text"),
        (["".join(RNG.choice([*"abcdefgh"], 3)) for _ in range(1200)], "identifier or free text"),
    ],
)
def test_what_is_ambiguous_or_unusable_is_named(column, words):
    assert pd.Series(concern(column)).str.contains(f"Column 'c' of X.*{words}").item()


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, sktmle.MissingOutcomeQuantile])
def test_a_csv_read_with_no_options_gives_the_clean_result(cls):
    clean = pd.DataFrame({"day": DAYS, "amount": np.r_[np.nan, np.round(5000 * X[1:, 1])]})
    text = clean.to_csv(index=False, float_format="{:,.0f}".format, na_rep="?")
    fitted = fast(cls).fit(pd.read_csv(io.StringIO(text)), T, Y)
    pd.testing.assert_frame_equal(fitted.summary(), fast(cls).fit(clean, T, Y).summary())
    assert list(fitted.encoding_["read_as"]) == [
        "dates in text, with their calendar",
        "numbers in text",
    ]
    assert linear(cls).fit(*simple_data()).encoding_ is None


@pytest.mark.parametrize("sentinel", [-999, 9_999_999, 2**31 - 1, np.finfo(float).max, "far date"])
def test_a_sentinel_does_not_flatten_its_column(sentinel):
    values, gap = (DAYS.date, None) if sentinel == "far date" else (X[:, 0], np.nan)
    sentinel = date(9999, 12, 31) if sentinel == "far date" else sentinel
    marked, gappy = (
        fast().fit(pd.DataFrame({"c": np.where(np.arange(600) < 18, fill, values)}), T, Y)
        for fill in (sentinel, gap)
    )
    assert abs(marked.estimate_ - gappy.estimate_) < gappy.stderr_ / 3
    assert "extreme" in marked.encoding_["read_as"].item()


def test_rows_of_zero_weight_do_not_shape_the_reading():
    weight = 1.0 * (np.arange(600) < 400)
    wanted, got = (
        fast(sktmle.TreatmentEffectVariance).fit(table, T, Y, sample_weight=weight).summary()
        for table in (X, np.where(weight[:, None], X, 1e9))
    )
    pd.testing.assert_frame_equal(got, wanted, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sktmle.PositivityWarning", "ignore::sktmle.InfluenceWarning")
@pytest.mark.parametrize(
    ("column", "copied"),
    [
        (T, "T"),
        (np.where(T, "sent", "held out"), "T"),
        (np.where(np.arange(600) % 40, T, 1 - T), "T"),
        (np.where(T, X[:, 1], np.nan), "T"),
        (Y, "Y"),
        (np.round(np.exp(Y), 3), "Y"),
        ([f"${y:.1f}" for y in Y], "Y"),
    ],
)
def test_a_copy_of_t_or_y_is_named(column, copied):
    with pytest.warns(DataWarning, match=f"'leak' of X is a copy or a near-copy of {copied}"):
        fast().fit(pd.DataFrame({"a": X[:, 0], "leak": column}), T, Y)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
@confounded
def test_a_copy_is_named_for_any_learner_that_would_see_it():
    table = np.c_[X, Y]
    with pytest.warns(DataWarning, match="'x2' of X is a copy"):
        linear(AverageTreatmentEffect).fit(table, T, Y)
    learners = on([0], LogisticRegression()), on([0], LinearRegression())
    linear(AverageTreatmentEffect, learners=learners).fit(table, T, Y)


def test_a_copy_of_groups_is_named_and_a_clusters_own_amount_is_not():
    groups = np.arange(600) % 30
    for label in (groups, [f"store {g}" for g in groups], pd.Categorical(groups + 7)):
        with pytest.warns(DataWarning, match="'store' of X copies groups"):
            fast().fit(pd.DataFrame({"a": X[:, 0], "store": label}), T, Y, groups=groups)
    table = pd.DataFrame(
        {"a": X[:, 0], "size": groups**2 + 5, "kind": np.where(groups % 2, "p", "q")}
    )
    fast().fit(table, T, Y, groups=groups)


@pytest.mark.parametrize("y", [Y, Y > 0])
@pytest.mark.parametrize("copies", [2, 3, np.where(np.arange(600) < 200, 2, 1)])
def test_repeated_rows_suggest_groups(y, copies):
    rows = np.repeat(np.arange(600), copies)
    estimator = linear(AverageTreatmentEffect)
    with pytest.warns(DataWarning, match="copies of one another.*groups"):
        estimator.fit(X[rows], T[rows], y[rows])
    estimator.fit(X[rows], T[rows], y[rows], groups=rows)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(2, 5), st.sampled_from([200, 3000]))
def test_discrete_data_are_not_taken_for_copies(seed, n_columns, n_values, n_rows):
    rng = np.random.default_rng(seed)
    x, (t, y) = rng.integers(n_values, size=(n_rows, n_columns)), rng.integers(2, size=(2, n_rows))
    assert np.isfinite(linear(AverageTreatmentEffect, cv=2).fit(x, t, y).estimate_)
