"""The page for many metrics."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sktmle
from sktmle import Estimates, QuantileTreatmentEffect
from tests.helpers import RATE, readout, users


@pytest.fixture(scope="module")
def effect():
    return readout(ratios=RATE).fit(*users())


def test_its_numbers_and_verdicts_are_the_fits(effect):
    report, summary = effect.report(), effect.summary(adjust="stepdown")
    rows = report.tables["readout"]
    lifts = readout(ratios=RATE, contrast="lift").fit(*users())
    assert_allclose(rows[["lift_lower", "lift_upper"]], lifts.conf_int())
    assert_allclose(rows["value"] - rows["control"], summary["estimate"])
    assert_allclose(rows["p_adjusted"], summary["p_adjusted"])
    moved = np.where(summary["estimate"] > 0, "up", "down")
    verdicts = np.where(summary["p_adjusted"] < 0.05, moved, "no clear change")
    assert rows["verdict"].tolist() == verdicts.tolist()
    assert set(verdicts) == {"up", "down", "no clear change"}


@pytest.mark.parametrize(
    ("options", "correction", "words"),
    [
        ({}, "stepdown", "all 10 comparisons by the step-down method"),
        ({"adjust": "fdr"}, "fdr", "Benjamini"),
        ({"adjust": None}, None, "No correction"),
        ({"planned_size": 5000}, "holm", "however often you look"),
        ({"alternative": "less"}, "stepdown", "only for a fall"),
    ],
)
def test_it_says_how_it_tested(effect, options, correction, words):
    report = effect.report(**options)
    assert report.correction == correction
    assert words in " ".join(str(report).split())


def test_concerns_come_first():
    X, T, Y = users()
    with pytest.warns(sktmle.DataWarning):
        effect = readout().fit(X[:700], T.mask(T.index % 4 == 0, "none")[:700], Y[:700])
    text = str(report := effect.report())
    assert len([concern for concern in report.concerns if "mismatch" in concern]) == 1
    assert text.index("mismatch") < text.index("Result")


def test_a_dashboard_gets_strict_json(effect):
    for report in (effect.report(alternative="greater"), effect.estimators_["spend"].report()):
        found = json.loads(json.dumps(report.to_dict(), allow_nan=False))
        assert found["question"] == report.question
        rows = found["tables"]["estimate"]
        assert_allclose([row["estimate"] for row in rows], report.tables["estimate"]["estimate"])


def test_means_and_a_quantile_share_a_page(effect, tmp_path):
    X, T, Y = users()
    high = readout(QuantileTreatmentEffect, quantiles=0.8).fit(X, T, Y["spend"])
    report = (family := Estimates.join({"mean": effect, "<high>": high})).report()
    display = family.plot()
    assert_allclose(display.data["estimate"], report.tables["readout"]["lift"])
    assert display.ax_.get_ylabel() == ""
    assert len(report.tables["readout"]) == 12
    report.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;high&gt; at quantile 0.8" in page and "<svg" in page


def test_a_verdict_follows_the_change_when_the_control_is_negative():
    X, T, Y = users()
    outcomes = {"profit": Y["visits"] - 10, "spend": Y["spend"]}
    with pytest.warns(sktmle.InferenceWarning, match="^For 'profit': The control's value is neg"):
        effect = readout(contrast="lift").fit(X, T, outcomes)
    rows = effect.report(alternative="greater").tables["readout"]
    assert rows.loc[("profit", "phone"), "verdict"] == "up" and rows["lift"]["profit"].isna().all()


def test_joined_parts_keep_their_questions_and_arms_get_no_verdict():
    X, T, Y = users()
    on_treated = sktmle.AverageEffectOnTreated("linear", "linear", random_state=0)
    on_treated.fit(X, T == "phone", Y["spend"])
    report = Estimates.join({"effect": on_treated.subgroups(X["a"] > 0), "own": on_treated.arms()})
    rows, text = report.report().tables["readout"], " ".join(str(report.report()).split())
    assert set(rows.loc["own", "verdict"]) == {""}
    assert_allclose(rows.loc["own", "value"], on_treated.arms().estimate_)
    assert "among the treated" in text and "common cause" in text
