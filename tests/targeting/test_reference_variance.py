"""Against gentmle2, the package behind Levy et al. (2021)."""

import numpy as np
import pytest
from scipy.special import expit, logit

from sktmle import Nuisances, TreatmentEffectVariance
from sktmle.methods import TMLE
from sktmle.targeting._arm import Arm
from sktmle.targeting._variance import one_step_tmle
from tests.helpers import expected, table

DATA = table("vte")
STORED = logit(DATA[["Q0W", "Q1W"]].to_numpy().T)
STARTS = {"stored": STORED, "distorted": 0.6 * STORED + [[0], [0.2]]}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(
    ("method", "key", "tolerance"), [(TMLE(), "one_step", 1e-3), ("iterative", "iterative", 1e-5)]
)
def test_estimates_and_errors(start, method, key, tolerance):
    wanted = expected()["vte"][start][key]
    nuisances = Nuisances(DATA["g1W"], tuple(expit(STARTS[start])))
    fitted = TreatmentEffectVariance(method=method, propensity_clip=1e-4)
    fitted.fit_from_nuisances(nuisances, DATA["A"], DATA["Y"])
    assert fitted.estimate_[:2] == pytest.approx([wanted["ate"], wanted["vte"]], abs=tolerance)
    assert fitted.stderr_[:2] == pytest.approx([wanted["se_ate"], wanted["se_vte"]], rel=0.02)
    assert fitted.conditional_effects_.var() == pytest.approx(wanted["initial_vte"])
    assert fitted.n_iter_ < 30


@pytest.mark.parametrize("start", STARTS)
def test_the_papers_own_steps(start):
    wanted = expected()["vte"][start]["one_step"]
    y, treated, g = (DATA[column].to_numpy() for column in ("Y", "A", "g1W"))
    ones = np.ones(len(y))
    arms = [Arm(y, treated == a, 1 / p, ones, ones) for a, p in enumerate([1 - g, g])]
    fit, _ = one_step_tmle(arms, STARTS[start], max_iter=10_000, step_size=1e-4)
    assert fit.estimate == pytest.approx([wanted["ate"], wanted["vte"]], abs=1e-8)
