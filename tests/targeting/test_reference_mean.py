"""Against R's tmle, iWeigReg and ctmle, and the code of Gruber and van der Laan."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from sktmle import AverageEffectOnTreated, AverageTreatmentEffect, MissingOutcomeMean, Nuisances
from sktmle.methods import TMLE, CollaborativeTMLE, EnhancedTMLE
from sktmle.targeting._extended import tan
from tests.helpers import Column, expected, glm, kang_schafer_columns, on, table

pytestmark = pytest.mark.filterwarnings(
    "ignore::sktmle.InferenceWarning",
    "ignore::sktmle.PositivityWarning",
    "ignore::sktmle.InfluenceWarning",
)
EFFECT_CASES = [
    pytest.param(name, case, id=f"{name}-{key}")
    for name in ("binary", "continuous")
    for key, case in expected()[name].items()
    if key != "clusters_unequal"
]


def tmle_of(case):
    return TMLE("weighted" if case["fluctuation"] == "weighted" else "covariate", case["submodel"])


def missing_mean(case, method, **options):
    data = table("kang_schafer")
    propensity, outcome = kang_schafer_columns(case)
    estimator = MissingOutcomeMean(
        on(propensity, glm()),
        on(outcome, LinearRegression()),
        method=method,
        cross_fit=False,
        propensity_clip=case.get("g_lower", 0),
        **options,
    )
    return estimator.fit(data.drop(columns=["T", "Y"]), data["T"], data["Y"])


@pytest.mark.parametrize("case", expected()["missing_mean"]["tmle"])
def test_missing_mean_tmle(case):
    bounds = case["y_bounds"] if case["y_bounds_rule"] == "widened" else None
    fitted = missing_mean(case, tmle_of(case), outcome_bounds=bounds)
    assert fitted.estimate_[0] == pytest.approx(case["estimate"], abs=1e-6)
    assert fitted.stderr_[0] ** 2 == pytest.approx(case["variance"], rel=1e-6)


@pytest.mark.parametrize("case", expected()["missing_mean"]["closed_form"])
def test_closed_forms(case):
    for method, key in {"plugin": "ols", "wls": "wls", "aipw": "aipcw", "prc": "prc"}.items():
        assert missing_mean(case, method).estimate_[0] == pytest.approx(case[key], abs=1e-6)


@pytest.mark.parametrize("case", expected()["missing_mean"]["tan"])
def test_tan(case, monkeypatch):
    if not case["propensity_score_constraints"]:
        monkeypatch.setattr("sktmle.methods._extended.tan", lambda arm, q, _: tan(arm, q, None))
    fitted = missing_mean(case, f"tan_{case['outcome_fit']}")
    assert fitted.estimate_[0] == pytest.approx(case["estimate"], abs=1e-3)


def effect(cls, name, case, mirrored=False, **options):
    data = table(name)
    estimator = cls(
        glm(),
        glm() if name == "binary" else LinearRegression(),
        missingness_learner=glm(),
        method=tmle_of(case),
        pool_arms=case["outcome_model"] == "pooled",
        cross_fit=False,
        propensity_clip=case["g_lower"],
        treated_label=0 if mirrored else 1,
        **options,
    )
    return estimator.fit(
        data[["W1", "W2", "W3", "W4"]],
        data["A"],
        data["Y"].where(data["Delta"] == 1) if case["missing_outcomes"] else data["Y"],
        sample_weight=data.get(case["weight_column"]),
        groups=data.get(case["cluster_column"]),
    )


@pytest.mark.parametrize(("name", "case"), EFFECT_CASES)
def test_average_effect(name, case):
    fitted = effect(AverageTreatmentEffect, name, case)
    arms = [case[key]["estimate"] for key in ("EY0", "EY1")]
    assert fitted.arm_estimates_[:, 0] == pytest.approx(arms, abs=1e-6)
    assert fitted.estimate_[0] == pytest.approx(case["ATE"]["estimate"], abs=1e-6)
    assert fitted.stderr_[0] ** 2 == pytest.approx(case["ATE"]["variance"], rel=1e-6)
    for contrast, key in {"ratio": "RR", "odds_ratio": "OR"}.items() if name == "binary" else ():
        fitted, wanted = effect(AverageTreatmentEffect, name, case, contrast=contrast), case[key]
        variance = wanted.get("variance_of_log_centred", wanted["variance_of_log"])
        assert fitted.estimate_[0] == pytest.approx(wanted["estimate"], abs=1e-6)
        assert fitted.stderr_[0] ** 2 == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("key", ["ATT", "ATC"])
@pytest.mark.parametrize(("name", "case"), [p for p in EFFECT_CASES if "ATT" in p.values[1]])
def test_effect_on_treated(name, case, key):
    """R uses another valid TMLE, always with a clever covariate, so agreement is not exact."""
    case = {**case, "fluctuation": "clever_covariate"}
    wanted = case.get(f"{key}_all_rows", case[key])
    fitted = effect(AverageEffectOnTreated, name, case, mirrored=key == "ATC")
    estimate = fitted.estimate_[0] * (-1 if key == "ATC" else 1)
    allowed = 0.5 if case["missing_outcomes"] else 0.2
    assert estimate == pytest.approx(wanted["estimate"], abs=allowed * wanted["variance"] ** 0.5)
    if not case["missing_outcomes"]:
        assert fitted.stderr_[0] ** 2 == pytest.approx(wanted["variance"], rel=0.1)


def test_default_bound_is_that_of_r():
    data, case = table("binary"), expected()["binary"]["default_bound"]
    fitted = AverageTreatmentEffect(glm(), glm()).fit(data[["W1"]], data["A"], data["Y"])
    assert fitted.propensity_clip_ == pytest.approx(case["g_lower"])


def test_enhanced():
    data, wanted = table("enhanced"), expected()["enhanced"]
    nuisances = Nuisances(data["g1W"], (data["Q0W"], data["Q1W"]))
    fitted = AverageTreatmentEffect(
        method=EnhancedTMLE(Column()), cross_fit=False, propensity_clip=0
    )
    fitted.fit_from_nuisances(nuisances, data["A"], data["Y"], X=data[["f"]])
    assert fitted.estimate_[0] == pytest.approx(wanted["tmle_en"], abs=1e-6)
    keys = {"tmle": "tmle_en", "ipw": "iptw", "aipw": "aiptw_targeted_q", "competitor": "aiptw_f"}
    assert fitted.representations_ == pytest.approx(
        {k: wanted[v] for k, v in keys.items()}, abs=1e-6
    )


@pytest.mark.parametrize("search", ["greedy", "preordered"])
def test_collaborative(search):
    data, wanted = table("ctmle"), expected()["ctmle"][search]
    columns = ["W1", "W2", "W3", "W4", "W5"]
    folds = [
        (np.flatnonzero(data["fold"] != k), np.flatnonzero(data["fold"] == k)) for k in range(1, 6)
    ]
    fitted = AverageTreatmentEffect(
        glm(),
        on([0, 5], LinearRegression()),
        method=CollaborativeTMLE(
            search, order=columns if search == "preordered" else None, cv=folds
        ),
        pool_arms=True,
        cross_fit=False,
        propensity_clip=0.025,
    ).fit(data[columns], data["A"], data["Y"])
    path = fitted.selection_path_
    assert list(path["added"][1:]) == wanted["order"]
    assert list(path["stage"]) == wanted["fluctuation_index"]
    assert list(path["estimate"]) == pytest.approx(wanted["candidate_estimates"], abs=1e-6)
    # Our folds refit the propensity and R's do not, so these agree only roughly.
    assert list(path["cv_rss"]) == pytest.approx(wanted["cv_rss"], rel=0.01)
    assert fitted.selected_covariates_ == wanted["order"][: path["cv_rss"].argmin()]
    assert fitted.estimate_[0] == path["estimate"][path["selected"]].item()
