"""Y as text, and values of Y that stand in for something else."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sktmle import AverageTreatmentEffect, DataWarning, MissingOutcomeMean, MissingOutcomeWarning
from sktmle.checks._stand_ins import stand_in_message
from tests.helpers import linear
from tests.inputs.test_reading import NUMBER_SPELLINGS

RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(300, 1)), RNG.integers(2, size=300)
Y = (900 + 600 * (T + RNG.normal(size=300))).round(2)


def estimate(y, cls=AverageTreatmentEffect):
    return linear(cls, cv=2).fit(X, T, y).estimate_


@pytest.mark.parametrize("spell", NUMBER_SPELLINGS.values(), ids=NUMBER_SPELLINGS)
def test_text_that_spells_numbers_gives_the_clean_result(spell):
    assert estimate(list(map(spell, Y.tolist()))) == estimate(Y)


def test_text_in_any_container_and_with_gaps():
    text = [f"${y:,.2f}" for y in Y]
    for column in (pl.Series(text), pd.Categorical(text), np.array(text)):
        assert estimate(column) == estimate(Y)
    unread = np.where(T, text, "not asked")
    assert estimate(unread, MissingOutcomeMean) == estimate(Y, MissingOutcomeMean)
    with pytest.warns(MissingOutcomeWarning, match="NaN in 2 of"):
        assert estimate(["n/a", "refused", *text[2:]]) == estimate([np.nan, np.nan, *Y[2:]])


@pytest.mark.parametrize("cell", ["Never", "<5", "€12.50", "12-15", "1.2k", "2024-01-31", "inf"])
def test_a_cell_at_fault_is_quoted(cell):
    with pytest.raises(ValueError, match=f"Y must be numeric.*'{cell}'"):
        estimate([cell, *(f"${y:.2f}" for y in Y[1:])])


def test_text_with_two_readings_is_never_guessed_in_silence():
    with pytest.raises(ValueError, match="Y can be read in two ways"):
        estimate(["950", "87", "1.234", "12.500"] * 75)
    with pytest.warns(DataWarning, match="'1,100' was taken as 1100"):
        estimate([f"{1100 + 7 * k:,}" for k in range(300)])


ITEM, SCALE, INCOME = 1.0 * T, RNG.integers(1, 6, 300), RNG.lognormal(10, 0.5, 300).round()


@pytest.mark.parametrize(
    ("y", "codes"),
    [
        (ITEM, [9]),
        (ITEM, [-9]),
        (SCALE, [7, 9]),
        (SCALE, [98, 99]),
        (SCALE, [-1]),
        (INCOME, [9_999_999]),
        (INCOME, [-8]),
        (X[:, 0], [-999]),
        (X[:, 0], [999.9]),
    ],
)
def test_a_survey_code_is_named(y, codes):
    with pytest.warns(DataWarning, match=f"Y is {' and '.join(map(str, codes))} in 12 rows"):
        estimate(np.r_[np.resize(codes, 12), y[12:]])


@pytest.mark.parametrize("zero", [16.0**-65, 0.1 + 0.2 - 0.3, -(2.0**-54)])
def test_a_changed_zero_is_named(zero):
    for y in (ITEM[::-1], SCALE // 4 * INCOME):
        with pytest.warns(DataWarning, match="look like zeros"):
            estimate(np.where(y == 0, zero, y))


@given(st.integers(0, 10**6), st.sampled_from([100, 3000]))
def test_ordinary_outcomes_have_no_stand_ins(seed, n):
    rng = np.random.default_rng(seed)
    for y in (
        rng.poisson(rng.uniform(0.5, 8), n),
        rng.integers(-1, 2, n),
        rng.choice([-1, 1], n),
        rng.choice([0, 9, 29, 99], n),
        rng.choice([0, 99], n),
        rng.integers(0, 10, n) - rng.integers(0, 2, n),
        rng.lognormal(0, 12, n),
        1e-20 * rng.integers(5, size=n),
    ):
        assert not stand_in_message(1.0 * y)
