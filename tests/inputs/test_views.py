"""Where a column could mean several things, the learners get each of them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.disguises import name_of
from sktmle import AverageTreatmentEffect
from sktmle.inputs import TableEncoder, as_table
from sktmle.inputs._views import Calendar

N = 1200
RNG = np.random.default_rng(0)
WHEN = pd.Timestamp("2023") + pd.to_timedelta(RNG.integers(730 * 86_400, size=N), "s")
A, B, KIND = RNG.integers(1, 24, N), RNG.integers(60, size=N), RNG.integers(3, size=N)
LEVEL = RNG.integers(30, size=N)
EFFECTS = RNG.normal(size=30)


def unexplained(column, z):
    """The share of the variance of z that a line in the encoded columns leaves."""
    encoded = TableEncoder().fit_transform(pd.DataFrame({"c": column})).astype(float)
    matrix, z = np.c_[np.ones(len(encoded)), encoded], np.asarray(z, float)
    return np.var(z - matrix @ np.linalg.lstsq(matrix, z)[0]) / z.var()


def effect_beside(column, z, **options):
    rng = np.random.default_rng(1)
    T = rng.random(len(z)) < expit((z - z.mean()) / z.std())
    Y = T + z / z.std() + rng.normal(size=len(z))
    effect = AverageTreatmentEffect("linear", "fast", cv=3, random_state=0, **options)
    return effect.fit(pd.DataFrame({"c": column}), T, Y)


@given(st.lists(st.datetimes(pd.Timestamp("1800"), pd.Timestamp("2200")), min_size=1))
def test_the_calendar_is_pythons_own(moments):
    moments = [moment.replace(microsecond=0) for moment in moments]
    parts = Calendar().parts(np.array(moments, "datetime64[s]").astype(float))
    assert list(parts["day of the week"]) == [moment.isoweekday() for moment in moments]
    assert list(parts["day of the month"]) == [moment.day for moment in moments]
    assert list(parts["day of the year"]) == [moment.timetuple().tm_yday for moment in moments]
    assert list(parts["hour"] // 1) == [moment.hour for moment in moments]


@pytest.mark.parametrize(
    "column",
    [
        WHEN,
        WHEN.tz_localize("Asia/Tokyo"),
        WHEN.strftime("%Y-%m-%dT%H:%M:%S-07:00"),
        WHEN.strftime("%Y-%m-%d %H:%M:%S+0530"),
        WHEN.strftime("%d.%m.%Y"),
        WHEN.as_unit("s").asi8,
        WHEN.as_unit("ms").asi8,
        WHEN.strftime("%Y%m%d").astype(int),
        WHEN.strftime("%Y%m%d%H%M").astype("int64"),
        WHEN.as_unit("s").asi8 / 86_400 + 25_569,
    ],
    ids=lambda column: str(column[0]),
)
def test_a_date_brings_its_local_calendar(column):
    for z in (WHEN.day_of_week == 1, WHEN.day_of_week >= 5, WHEN.day):
        assert unexplained(column, z) < 1e-4


def test_any_container_keeps_the_zone():
    frame = pd.DataFrame({"when": WHEN.tz_localize("UTC").tz_convert("America/New_York")})
    wanted = TableEncoder().fit_transform(frame)
    for other in (pa.table(frame), pl.from_arrow(pa.table(frame))):
        np.testing.assert_array_equal(TableEncoder().fit_transform(other), wanted)


def test_clean_numbers_get_one_column_each():
    X = np.c_[RNG.normal(size=N), RNG.lognormal(10.6, 0.3, N).round(), A, KIND, 1e9 * RNG.random(N)]
    T, Y = RNG.random(N) < expit(X[:, 0]), np.sin(A / 3) + (A > 12) + RNG.normal(size=N)
    effect = AverageTreatmentEffect("linear", "fast", cv=2, random_state=0).fit(X, T, Y)
    assert list(effect.encoding_["n_outputs"]) == [1] * 5


@pytest.mark.parametrize(
    ("form", "z"),
    [
        ("{}h {}m", 60 * A + B),
        ("{}/{}", A - B),
        ("v1.{}.{}", B),
        ("-{}.5,{}", A),
        ("{},000 to {}", A),
    ],
)
def test_text_that_no_parser_reads_gives_its_numbers(form, z):
    assert unexplained(list(map(form.format, A, B)), z) < 1e-6


def test_free_text_gives_its_common_words():
    notes = [
        f"{name_of(k)} {'wants a refund' if kind else 'is happy'}" for k, kind in enumerate(KIND)
    ]
    assert unexplained(notes, KIND == 0) < 1e-6


@pytest.mark.parametrize("words", [("never", None), ("none", "?"), ("refused", "don't know")])
def test_a_word_is_not_a_gap(words):
    column = np.choose(KIND, [(60 * A + B).astype(str).astype(object), *np.array(words, object)])
    assert max(unexplained(column, kind == KIND) for kind in range(3)) < 1e-6


@pytest.mark.parametrize("labels", [["a", "A", "a "], ["1", "01", "1.0"], ["é", "É", "e\u0301"]])
def test_declared_levels_are_never_merged(labels):
    assert unexplained(pd.Categorical.from_codes(KIND, labels), KIND == 1) < 1e-6


@pytest.mark.parametrize(
    ("column", "z"),
    [
        (np.array(["aa", "Aa", "AA"])[KIND], 1.0 * KIND),
        (100 + LEVEL, EFFECTS[LEVEL]),
        (250 + LEVEL / 100, EFFECTS[LEVEL]),
        (pd.Categorical(100 * (60 * A + B), ordered=True), 1.0 * A),
    ],
    ids=["case", "codes", "decimal codes", "amounts as a category"],
)
def test_what_may_be_labels_or_not_is_adjusted_for_either_way(column, z):
    effect = effect_beside(column, z)
    assert abs(effect.estimate_ - 1) < 3 * effect.stderr_ < 0.3


def test_a_sample_does_not_decide_what_a_column_holds():
    rng, n = np.random.default_rng(0), 6000
    sites = np.where(rng.random(n) < 0.2, [name_of(k) for k in rng.integers(80, size=n)], "direct")
    promo = pd.Series([None] * n, dtype=object).mask(np.arange(n) % 3000 == 5, "SAVE10")
    X, (T, Y) = pd.DataFrame({"site": sites, "promo": promo}), rng.integers(2, size=(2, n))
    whole, sampled = (
        AverageTreatmentEffect("linear", "fast", cv=2, max_train_size=size, random_state=0)
        .fit(X, T, Y)
        .encoding_
        for size in (None, 300)
    )
    pd.testing.assert_frame_equal(sampled, whole)


@pytest.mark.parametrize("propensity", [0.5, "linear"])
def test_a_table_of_nothing_but_many_levels(propensity):
    store, T = np.arange(N) % 100, RNG.integers(2, size=N)
    Y = T + 3 * np.sin(store) + RNG.normal(size=N)
    X = pd.DataFrame({"store": list(map(name_of, store))})
    effect = AverageTreatmentEffect(propensity, "fast", cv=3, random_state=0).fit(X, T, Y)
    assert abs(effect.estimate_ - 1) < 3 * effect.stderr_ < 0.3


def test_types_that_their_own_libraries_cannot_hand_over():
    words = np.array(["a", "b", "c"])[KIND].tolist()
    views = pa.array(words, pa.string_view()), pa.array(words, pa.binary_view())
    nested = pa.table(pl.DataFrame({"c": pl.Series(words, dtype=pl.Categorical)}))["c"]
    for column in (*views, nested):
        table = as_table(pa.table({"c": column}))
        assert table.take([2, 0]).num_rows == 2
        np.testing.assert_array_equal(
            TableEncoder().fit_transform(table), TableEncoder().fit_transform(np.c_[words])
        )
    frame = pd.DataFrame({"c": pd.arrays.ArrowExtensionArray(views[0])})
    assert list(as_table(frame).iloc[[2, 0], 0]) == [words[2], words[0]]
    wide = pl.DataFrame({"c": pl.Series(A, dtype=pl.Int128)})
    np.testing.assert_array_equal(
        TableEncoder().fit_transform(wide), TableEncoder().fit_transform(A[:, None])
    )


def test_one_long_cell_costs_only_itself():
    rows = [[0.5 * k, "9" * 10**6 if k == 0 else "ab"[k % 2]] for k in range(N)]
    assert as_table(rows).nbytes == 16 * N
    assert max(map(len, TableEncoder().fit(rows + rows).get_feature_names_out())) < 100
