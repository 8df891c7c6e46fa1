"""The levels of T are shown as they were typed, and in the order that was declared."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sktmle
from sktmle import heterogeneity, sensitivity
from tests.helpers import linear

ORDER = ["0%", "5%", "10%", "20%"]
RNG = np.random.default_rng(0)
X, CODES = RNG.normal(size=(800, 2)), RNG.integers(4, size=800)
Y = 5 + CODES + RNG.normal(size=800)
DECLARED = pd.Series(pd.Categorical.from_codes(CODES, ORDER, ordered=True))
PRICES = [0.59, 0.79, 0.89, 0.99]


def section(report, title):
    lines = str(report).partition(f"\n{title}\n")[2].split("\n\n")[0].splitlines()[2:]
    return [line.split()[:3] for line in lines if line.split()[0] in ORDER]


@pytest.mark.parametrize(
    "arguments",
    [
        (DECLARED, Y),
        (pd.DataFrame({"T": DECLARED, "Y": Y}),),
        (pl.Series(DECLARED.tolist(), dtype=pl.Enum(ORDER)), Y),
    ],
)
def test_reports_and_plots_follow_the_declared_order_and_results_keep_theirs(arguments):
    effect = linear(sktmle.AverageTreatmentEffect, control_label="0%").fit(X, *arguments)
    assert effect.summary().index.tolist() == ["10%", "20%", "5%"]
    np.testing.assert_allclose(effect.estimate_, [2, 3, 1], atol=0.3)
    report = effect.report()
    assert "'5%', '10%' and '20%'" in report.question
    assert [(row[0], round(float(row[1]))) for row in section(report, "Result")] == [
        *zip(ORDER[1:], [1, 2, 3], strict=True)
    ]
    arms = [(row[0], int(row[1]), round(float(row[2]))) for row in section(report, "Arms")]
    assert arms == [*zip(ORDER, np.bincount(CODES), [5, 6, 7, 8], strict=True)]
    assert effect.plot().data.index.tolist() == ORDER[1:]
    assert effect.arms().plot().data.index.tolist() == ORDER
    assert effect.diagnostics().overlap.index.tolist() == ORDER
    assert sktmle.OverlapDisplay.from_estimator(effect).data["level"].unique().tolist() == ORDER


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_the_plots_of_quantiles_subgroups_and_tools_do_too():
    options = {"control_label": "0%", "quantiles": [0.3, 0.6]}
    quantiles = linear(sktmle.QuantileTreatmentEffect, **options).fit(X, DECLARED, Y)
    mean = linear(sktmle.AverageTreatmentEffect, control_label="0%").fit(X, DECLARED, Y)
    assert (
        sktmle.DistributionDisplay.from_estimator(quantiles).data["arm"].unique().tolist() == ORDER
    )
    results = quantiles, mean.subgroups(X[:, 0] > 0), heterogeneity.ranking_value(mean, X[:, 0])
    for result in (*results, sensitivity.odds_bounds(mean, [1, 2])):
        assert result.plot().data.index.unique("level").tolist() == ORDER[1:]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "category"])
@pytest.mark.parametrize("control", [0.59, np.float32(0.59), float(np.float32(0.59))])
def test_a_level_in_single_precision_is_the_number_that_was_typed(dtype, control):
    T = pd.Series(np.float32(PRICES)[CODES]).astype(dtype)
    chances = dict.fromkeys([control, *PRICES[1:]], 0.25)
    effect = sktmle.AverageTreatmentEffect(chances, "fast", control_label=control, cv=2).fit(
        X, T, Y
    )
    assert effect.levels_.tolist() == PRICES
    assert "(0.79, 0.89 and 0.99, against 0.59)" in effect.report().question
    assert effect.score(X, np.array(PRICES)[CODES], Y) == effect.score(X, T, Y)
    rule = heterogeneity.rule_value(effect, np.full(800, 0.99, dtype=np.float32))
    assert rule.summary()["estimate"]["rule - all 0.99"] == pytest.approx(0, abs=1e-9)


def test_doubles_that_single_precision_cannot_tell_apart_stay_apart():
    T = np.array([0.1, 0.1 + 1e-12, 0.5, 0.7])[CODES]
    effect = linear(sktmle.AverageTreatmentEffect, control_label=0.1 + 1e-12).fit(X, T, Y)
    assert effect.summary().index.tolist() == [0.1, 0.5, 0.7]


def test_subgroups_are_drawn_in_their_declared_order_too():
    effect = linear(sktmle.AverageTreatmentEffect).fit(X, np.arange(800) % 2, Y)
    assert effect.subgroups(DECLARED).plot().data.index.tolist() == ORDER


def test_predictions_go_by_the_labels_in_their_names():
    T, chance = CODES > 0, np.full(800, 0.75)

    def estimate(propensity, outcome):
        nuisances = sktmle.Nuisances(propensity, outcome)
        effect = sktmle.AverageTreatmentEffect(method="aipw")
        return effect.fit_from_nuisances(nuisances, 1 * T, Y).estimate_

    means = pd.DataFrame({"mu1": 7 + X[:, 0], "mu0": 5 + X[:, 1]})
    chances = pd.DataFrame({"p_treated": chance, "p_control": 1 - chance})
    assert estimate(chances, means) == estimate(chance, [means["mu0"], means["mu1"]])
    with pytest.warns(sktmle.DataWarning, match="propensity are not named for the levels"):
        estimate(pd.DataFrame({"old": 1 - chance, "new": chance}), means)
