"""The designs' true values, against the papers and against large draws."""

import numpy as np
import pytest

from sktmle.datasets import make_gruber, make_kang_schafer, make_levy, make_spend


@pytest.mark.parametrize(("modification", "respondents"), [(0, 200), (1, 184.4)])
def test_kang_schafer(modification, respondents):
    data = make_kang_schafer(400_000, modification=modification, random_state=0)
    assert data.truth.mean == pytest.approx(210)
    assert data.truth.quantile_effects(0.5) == 0
    assert data.Y[data.T == 1].mean() == pytest.approx(respondents, abs=0.4)
    found = data.truth.quantiles([0.1, 0.5], on_treated=True)
    np.testing.assert_allclose(found, np.quantile(data.Y[data.T == 1], [0.1, 0.5]), atol=0.5)


@pytest.mark.parametrize(("modification", "slope"), [(1, 25), (2, 0), (3, 0.5)])
def test_the_modifications_differ_in_the_last_slope(modification, slope):
    data = make_kang_schafer(400, modification=modification, c=10)
    np.testing.assert_allclose(data.conditional_means[1], 210 + data.Z @ [50, 25, 25, slope])


def test_spend():
    data = make_spend(400_000, 7, random_state=0)
    deciles = [0.148, 0.173, 0.199, 0.229, 0.265, 0.311, 0.374, 0.475, 0.684]
    np.testing.assert_allclose(
        data.truth.quantile_effects(np.arange(1, 10) / 10), deciles, atol=0.001
    )
    treated = data.Y[data.T == 1]
    assert len(treated) / 400_000 == pytest.approx(0.73, abs=0.015)
    assert data.truth.quantiles(0.75, on_treated=True) == pytest.approx(
        np.quantile(treated, 0.75), rel=0.01
    )
    assert data.truth.att == pytest.approx(np.mean(treated - (treated - 0.1) / 1.05), rel=0.01)


@pytest.mark.parametrize(("simulation", "ate"), [(1, 0.1579), (2, 0.1570)])
def test_gruber(simulation, ate):
    assert make_gruber(simulation=simulation).truth.ate == pytest.approx(ate, abs=1e-4)


@pytest.mark.parametrize(
    ("design", "vte"),
    [("controlled_noise", 0.0506), ("case1", 0.085), ("case2", 0.0477), ("case3", 0.0446)],
)
def test_levy(design, vte):
    data = make_levy(200_000, design=design, random_state=0)
    assert data.truth.vte == pytest.approx(vte, abs=4e-4)
    assert np.diff(data.conditional_means, axis=0).var() == pytest.approx(data.truth.vte, rel=0.02)
    assert np.mean(data.Y - np.choose(data.T, data.conditional_means)) == pytest.approx(
        0, abs=0.004
    )
