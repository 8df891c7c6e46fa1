"""Sizes beyond the stated limits are refused by name, and masked cells are never read."""

import itertools
import re

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge

import sktmle
from sktmle import AverageTreatmentEffect
from sktmle.inputs import _vectors
from tests.helpers import ROOT, linear, simple_data

X, T, Y = simple_data()
HUGE, MANY = 10**9, np.linspace(0.01, 0.99, 100_000)


class NeverFitted(Ridge):
    def fit(self, X, y):
        pytest.fail("A learner ran before the refusal.")


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (sktmle.QuantileTreatmentEffect, "quantiles", MANY),
        (sktmle.MissingOutcomeQuantile, "quantiles", MANY),
        (sktmle.TailMeanEffect, "quantiles", MANY),
        (sktmle.ExceedanceEffect, "thresholds", MANY),
        (AverageTreatmentEffect, "n_repeats", HUGE),
        (AverageTreatmentEffect, "n_bootstrap", HUGE),
        (AverageTreatmentEffect, "cv", HUGE),
        (AverageTreatmentEffect, "cv", itertools.repeat(([0], [1]))),
    ],
)
def test_an_estimators_counts(cls, name, value):
    with pytest.raises(ValueError, match=f"^{name} is limited to"):
        cls(0.5, NeverFitted(), **{name: value}).fit(X, T, Y)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_bins", lambda: sktmle.BinnedHazardDensity(n_bins=HUGE).fit(X, Y)),
        ("n_quantiles", lambda: sktmle.QuantileGridDensity(n_quantiles=HUGE).fit(X, Y)),
        ("residual_folds", lambda: sktmle.LocationScaleDensity(residual_folds=HUGE).fit(X, Y)),
        ("cv", lambda: sktmle.SuperLearnerRegressor(cv=HUGE).fit(X, Y)),
        ("n_splits", lambda: sktmle.TreatmentKFold(HUGE)),
        ("n_draws", lambda: linear(AverageTreatmentEffect).fit(X, T, Y).positivity_bias(X, HUGE)),
        ("n_refits", lambda: linear(AverageTreatmentEffect).fit(X, T, Y).report(X, n_refits=HUGE)),
    ],
)
def test_other_counts(name, call):
    with pytest.raises(ValueError, match=f"^{name} is limited to"):
        call()


def test_quantiles_times_rows(monkeypatch):
    monkeypatch.setattr(_vectors, "MOST_INFLUENCE_VALUES", 2 * len(Y))
    with pytest.raises(ValueError, match="3 quantiles of 300 rows"):
        sktmle.QuantileTreatmentEffect(0.5, NeverFitted(), quantiles=[0.2, 0.5, 0.8]).fit(X, T, Y)


def test_only_the_presets_limit_the_columns():
    wide = sparse.hstack([X, sparse.csr_array((300, 50_000))], format="csr")
    with pytest.raises(ValueError, match="50,003 columns.*propensity_learner"):
        AverageTreatmentEffect().fit(wide, T, Y)
    own = AverageTreatmentEffect(0.5, Ridge(), cv=2, random_state=0)
    assert own.fit(wide, T, Y).estimate_ == pytest.approx(own.fit(X, T, Y).estimate_, abs=1e-3)


def test_the_manual_states_each_limit():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    for name, limit in _vectors.LIMITS.items():
        assert re.search(rf"^\|[^|]*`{name}`[^|]*\| {limit:,} \|", page, re.MULTILINE), name
    assert f"| {_vectors.MOST_PRESET_COLUMNS:,} |" in page


@pytest.mark.filterwarnings("ignore::sktmle.MissingOutcomeWarning")
@pytest.mark.parametrize("dtype", [float, int])
def test_a_masked_cell_is_a_missing_value(dtype):
    x, y = (10 * X).astype(dtype), (10 * Y).astype(dtype)
    gaps_x, gaps_y = np.arange(900).reshape(300, 3) % 17 == 0, np.arange(300) % 7 == 0
    masked_x, masked_y = np.ma.array(x, mask=gaps_x), np.ma.array(y, mask=gaps_y)
    effect = AverageTreatmentEffect(0.5, "fast", missingness_learner=0.85, cv=2, random_state=0)
    wanted = effect.fit(np.where(gaps_x, np.nan, x), T, np.where(gaps_y, np.nan, y)).estimate_
    assert effect.fit(masked_x, T, masked_y).estimate_ == wanted
    assert effect.fit(masked_x, np.ma.column_stack([T, masked_y])).estimate_ == wanted
    with pytest.raises(ValueError, match="T is missing"):
        effect.fit(x, np.ma.array(T, mask=gaps_y), y)
    for name in ("sample_weight", "groups"):
        with pytest.raises(ValueError, match=f"{name} .* 43 rows"):
            effect.fit(x, T, y, **{name: np.ma.array(np.arange(300), mask=gaps_y)})
