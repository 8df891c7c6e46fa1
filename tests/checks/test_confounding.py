"""After a fit, a raw column that still predicts both T and Y is named, with the bias it leaves."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from benchmarks.disguises import roman
from benchmarks.spellings import one_case
from sktmle import AverageTreatmentEffect, DataWarning
from tests.helpers import linear, on

N = 3000
RNG = np.random.default_rng(0)
x, VALUE, NOISE = RNG.normal(size=N), RNG.integers(1, 2000, N), RNG.normal(size=N)
COIN = RNG.random(N)
WHEN = pd.Timestamp("2023") + pd.to_timedelta(RNG.integers(730 * 86_400, size=N), "s")


def data(column, z, on_t=0.5, on_y=1.0):
    z = (z - np.mean(z)) / np.std(z)
    T = expit(on_t * z + x / 2) > COIN
    return pd.DataFrame({"x": x, "raw": column}), T, T + on_y * z + x + NOISE


def blind(cls=AverageTreatmentEffect, **options):
    """Its learners never see the column."""
    learners = on(["x"], LogisticRegression()), on(["x"], LinearRegression())
    return linear(cls, learners=learners, **options)


@pytest.mark.parametrize(
    ("column", "z", "through"),
    [
        (VALUE / 7, VALUE, "its size"),
        (2**60 + VALUE % 5, VALUE % 5 == 2, "its exact values"),
        (1000 * RNG.integers(9999, size=N) + VALUE % 10, VALUE % 10 > 4, "its last digits"),
        (WHEN, WHEN.day_of_week >= 5, "the calendar"),
        ([f"{a:x} #{v}" for a, v in zip(range(N), VALUE, strict=True)], VALUE, "the numbers in it"),
        ([f"{k} {'xy'[v % 2]} {k}" for k, v in enumerate(VALUE)], VALUE % 2, "the words"),
        (WHEN.strftime("[%d/%b/%Y:%H:%M]"), WHEN.day_of_week >= 5, "the calendar"),
        (list(map(roman, VALUE)), VALUE, ""),
    ],
    ids=["size", "codes", "digits", "calendar", "numbers", "words", "log", "Roman"],
)
def test_the_column_is_named_with_about_the_right_bias(column, z, through):
    with pytest.warns(DataWarning, match=f"'raw' of X still predicts.*through {through}") as caught:
        effect = blind().fit(*data(column, z))
    stated = float(re.search(r"too high by about ([\d.]+), or", str(caught[0].message))[1])
    assert stated == pytest.approx(effect.estimate_[0] - 1, rel=0.4)
    assert str(caught[0].message) in effect.diagnostics().concerns


@pytest.mark.parametrize("acts", [{"on_t": 0}, {"on_y": 0}])
def test_a_column_that_acts_on_one_side_is_no_concern(acts):
    assert not blind().fit(*data(VALUE, VALUE, **acts)).diagnostics().concerns


@pytest.mark.parametrize(
    "cls",
    [sktmle.AverageEffectOnTreated, sktmle.QuantileTreatmentEffect, sktmle.MissingOutcomeMean],
)
def test_every_target_is_checked(cls):
    with pytest.warns(DataWarning, match="'raw' of X still predicts.*too low"):
        blind(cls).fit(*data(VALUE, VALUE, on_y=-1.0))


def test_each_outcome_is_judged_for_itself():
    X, T, Y = data(VALUE, VALUE)
    with pytest.warns(DataWarning, match="still predicts") as caught:
        blind().fit(X, T, pd.DataFrame({"biased": Y, "sound": T + x + NOISE}))
    assert "biased" in str(caught[0].message) and "sound" not in str(caught[0].message)


def test_a_clusters_own_rows_do_not_vouch_for_one_another():
    """The propensity is right, and the outcome model is wrong in a way that clusters share."""
    rng, groups = np.random.default_rng(0), np.arange(N) // 5
    own = rng.normal(size=N // 5)
    T = (rng.random(N // 5) < expit(own / 2))[groups]
    Y = T + 2 * np.cos(2 * own[groups]) + NOISE / 5
    effect = linear(AverageTreatmentEffect).fit(own[groups, None], T, Y, groups=groups)
    assert abs(effect.estimate_ - 1) < 3 * effect.stderr_


@pytest.mark.parametrize("seed", range(16))
def test_no_spelling_is_both_wrong_and_silent(seed):
    """A slice of ``benchmarks.spellings``."""
    [fit] = one_case(seed, sizes=[1000])
    assert abs(fit["errors"]) < 3 or fit["named"], fit["spelling"]
