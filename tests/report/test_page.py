"""The one-page report, and the advice in its concerns."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeRegressor

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances, QuantileTreatmentEffect
from tests.helpers import COMPOSED, ESTIMATORS, by_level, linear, simple_data, three_levels

X, T, Y = simple_data(600)
OFFER, SPEND = pd.Series(T, name="offer"), pd.Series(Y + 10, name="spend")
quiet = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def words(report):
    return " ".join(repr(report).split())


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data


@quiet
@pytest.mark.parametrize("cls", ESTIMATORS)
def test_every_estimator_reports_in_the_users_words(cls):
    effect = linear(cls, cv=2).fit(X, OFFER, SPEND)
    before = pickle.dumps(effect.summary())
    for report in (effect.report(), effect.report(X, n_refits=1)):
        assert "spend" in report.question and report.question.endswith("?")
        assert f"{T.sum():,}" in words(report) and "nan" not in words(report).split()
        pd.testing.assert_frame_equal(report.tables["estimate"], effect.summary())
    assert report.tables["folds"].shape == (2 * len(effect.estimate_), 2)
    assert repr(pickle.loads(pickle.dumps(report))) == repr(report)
    assert pickle.dumps(effect.summary()) == before


@pytest.mark.parametrize(
    "given",
    [
        (OFFER, SPEND),
        (pd.concat([OFFER, SPEND], axis=1),),
        (pl.DataFrame({"offer": T, "spend": Y}),),
        (pl.Series("offer", T), SPEND.to_frame()),
    ],
)
def test_names_come_from_any_container(given):
    effect = linear(AverageTreatmentEffect, population="treated", cv=2).fit(X, *given)
    assert effect.report().question == (
        "By how much does offer (1, against 0) change the mean of spend, among the treated?"
    )


def test_the_numbers_are_those_of_the_other_tools():
    effect = linear(AverageTreatmentEffect).fit(X, OFFER, SPEND)
    report = effect.report()
    lift = linear(AverageTreatmentEffect, contrast="lift").fit(X, OFFER, SPEND)
    pd.testing.assert_frame_equal(report.tables["lift"], lift.summary())
    pd.testing.assert_frame_equal(lift.report().tables["difference"], effect.summary())
    pd.testing.assert_frame_equal(report.tables["arms"], effect.arms().summary())
    welch = stats.ttest_ind(Y[T == 1], Y[T == 0], equal_var=False).confidence_interval()
    np.testing.assert_allclose(report.tables["unadjusted"].iloc[0, 2:4], welch, atol=0.002)
    gain = (report.tables["unadjusted"]["stderr"].item() / effect.stderr_[0]) ** 2
    assert f"as {gain:.3g} times as many rows" in words(report)
    assert f"{lift.estimate_[0]:.1%}" in words(report)
    assert "lift" not in linear(AverageTreatmentEffect).fit(X, T, Y - 10).report().tables


@quiet
@pytest.mark.parametrize("cls", COMPOSED)
def test_several_levels_with_weights_clusters_and_gaps(cls):
    X, T, Y = three_levels()
    Y[::10] = np.nan
    effect = by_level(cls, missingness_learner=LogisticRegression(), n_repeats=2)
    effect.fit(X, T, Y, sample_weight=np.arange(600) % 3, groups=np.arange(600) // 5)
    text = words(effect.report(X))
    assert "'letter' and 'phone', against 'none'" in text and "median of 2" in text
    assert "rows clusters missing" in text
    assert f"phone {np.sum((T == 'phone') & (np.arange(600) % 3 > 0))}" in text


def test_an_unadjusted_quantile_is_the_samples():
    y = np.where(Y > 1.5, Y, 0)
    table = linear(QuantileTreatmentEffect, quantiles=[0.3, 0.9]).fit(X, T, y).report().tables
    arms = [np.quantile(y[k == T], 0.9, method="inverted_cdf") for k in (0, 1)]
    assert table["unadjusted"]["estimate"].tolist() == [0, arms[1] - arms[0]]
    assert table["unadjusted"].iloc[0, 2:4].tolist() == [0, 0]


@quiet
@pytest.mark.parametrize("method", ["ctmle", "wls", "plugin", "ipw"])
def test_other_methods_report_what_they_can(method):
    effect = linear(AverageTreatmentEffect, method=method, cv=2).fit(X, OFFER, SPEND)
    for report in (effect.report(), effect.report(X, n_refits=1)):
        assert f"The method is '{method}'" in words(report)
    assert ("arms" in report.tables) == (method != "ctmle")


@quiet
def test_fold_noise_is_measured_and_called_out():
    noisy = linear(AverageTreatmentEffect, learners=(0.5, DecisionTreeRegressor()), cv=2)
    report = noisy.fit(X, T, Y).report(X, n_refits=8)
    estimates = report.tables["folds"]["estimate"]
    assert estimates.iloc[0] == noisy.estimate_[0] and estimates.is_unique
    assert f"{estimates.std() / noisy.stderr_[0]:.2f} standard errors" in report.concerns[0]
    assert "Set n_repeats=5" in report.concerns[0]
    # The same splits, with the effect moved to the edge of significance.
    edge = Y - T * (estimates.median() - 1.96 * noisy.stderr_[0])
    assert "across 0.05" in noisy.fit(X, T, edge).report(X, n_refits=8).concerns[0]
    assert linear(AverageTreatmentEffect).fit(X, T, Y).report(X).concerns == []


def test_the_page_says_why_fold_noise_was_not_measured():
    effect = linear(AverageTreatmentEffect).fit(X, T, Y)
    reused = AverageTreatmentEffect().fit_from_nuisances(effect.nuisances_, T, Y)
    assert "call report(X)" in words(effect.report())
    assert "made elsewhere" in words(reused.report(X))
    for options, reason in [({"cross_fit": False}, "no folds"), ({"cv": KFold(2)}, "fixed by cv")]:
        assert reason in words(linear(AverageTreatmentEffect, **options).fit(X, T, Y).report(X))
    for call, cause in [
        (lambda: effect.report(n_refits=2), "needs the X"),
        (lambda: effect.report(X, n_refits="all"), "n_refits"),
        (lambda: reused.report(X, n_refits=2), "no learners"),
        (lambda: effect.report(X[::-1]), "another order"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_fits_warnings_reach_the_page_once():
    learners = LogisticRegression(class_weight="balanced"), LinearRegression()
    with pytest.warns(sktmle.SktmleWarning):
        effect = linear(AverageTreatmentEffect, learners=learners).fit(X, X[:, 0] > 0, Y)
    concerns = pickle.loads(pickle.dumps(effect)).report(X, n_refits=0).concerns
    assert sum("class_weight" in text for text in concerns) == 1
    assert sum("chance of being" in text for text in concerns) == 1
    assert effect.set_params(propensity_learner=0.5).fit(X, T, Y).report().concerns == []


@quiet
def test_the_file_stands_alone_and_labels_stay_text(tmp_path):
    odd = ["<b>bold</b> & $5 $6", "</svg><i>", "_é中"]
    frame = pd.DataFrame(X, columns=odd)
    treatment = pd.Series(np.array(odd)[np.arange(600) % 3], name="<u>T</u>")
    effect = linear(QuantileTreatmentEffect, control_label=odd[2], cv=2)
    effect.fit(frame, treatment, SPEND.rename("</title><s>$y$"))
    effect.report(frame, n_refits=0).save(tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert not page.tags & {"b", "i", "u", "s", "script", "link", "img"}
    assert "svg" in page.tags and all(link.startswith("#") for link in page.links)
    assert all(page.text.count(label) > 2 for label in [*odd, "</title><s>$y$"])
    assert not pyplot.get_fignums()


def test_other_scales_and_tests_are_labelled():
    ratio = linear(AverageTreatmentEffect, contrast="ratio").fit(X, T, SPEND)
    spread = linear(sktmle.TreatmentEffectVariance).fit(X, T, Y)
    assert "stderr is of the log" in repr(ratio.summary().round(2))
    assert "log scale" in words(ratio.report())
    assert "tests equal effects" in repr(spread.summary())
    assert "another test" in words(spread.report())
    assert linear(AverageTreatmentEffect).fit(X, T, Y).summary().columns.name is None


@quiet
def test_advice_names_only_learners_that_the_user_chose():
    own = linear(
        AverageTreatmentEffect, learners=(LogisticRegression(C=1e-4), DecisionTreeRegressor())
    )
    noise = np.random.default_rng(1).normal(size=600)
    text = " ".join(own.fit(X, T, noise).diagnostics().concerns)
    assert "another propensity_learner" in text and "another outcome_learner" in text
    [fitted] = own.nuisances_
    for nuisances in (fitted, Nuisances(fitted.propensity, fitted.outcome)):
        concerns = (
            AverageTreatmentEffect().fit_from_nuisances(nuisances, T, noise).diagnostics().concerns
        )
        assert len(concerns) == 3 and "_learner" not in " ".join(concerns)


def test_advice_on_heavy_tails_fits_the_outcome_and_names_the_estimate():
    X, T, Y = three_levels()
    huge = np.arange(600) == np.argmax(T == "phone")
    for y, advice in [(Y, "a quantile"), (Y * (Y > 10), "ExceedanceEffect")]:
        with pytest.warns(sktmle.InfluenceWarning, match=f"estimate for 'phone'.*{advice}"):
            by_level(AverageTreatmentEffect).fit(X, T, y + 1e4 * huge)
    with pytest.warns(
        sktmle.InferenceWarning, match="no interval .the estimate at the 0.1 quantile"
    ):
        linear(QuantileTreatmentEffect, quantiles=[0.1, 0.9], contrast="ratio").fit(
            X, T == "none", Y * (Y > 8)
        )


@pytest.mark.parametrize(("n", "share"), [(300, 0.04), (30_000, 0.015)])
def test_a_point_mass_is_a_share_of_the_rows_at_any_size(n, share):
    rank = (np.arange(n) // 2 + 0.5) / (n / 2)
    y, treated = np.where(np.abs(rank - 0.5) < share / 2, 0.5, rank), np.arange(n) % 2
    effect = QuantileTreatmentEffect(method="firpo")
    effect.fit_from_nuisances(Nuisances(np.full(n, 0.5), (None, None)), treated, y)
    assert effect.arm_estimates_.tolist() == [[0.5], [0.5]]
    assert effect.point_mass_.item() == (share >= 0.02)


@quiet
def test_the_repeats_warn_of_one_thing_once():
    effect = linear(AverageTreatmentEffect, n_repeats=3).fit(X, T, np.r_[1e3, Y[1:]])
    assert sum("Three rows" in text for text in effect._fit.warnings) > 1
    assert sum("Three rows" in text for text in effect.report().concerns) == 1


def test_a_report_is_not_saved_under_the_name_of_another_format(tmp_path):
    report = linear(AverageTreatmentEffect).fit(X, T, Y).report(n_refits=0)
    for name in ("x.pdf", "x.DOCX", "x.html.gz"):
        with pytest.raises(ValueError, match="saved as HTML"):
            report.save(tmp_path / name)
    report.save(tmp_path / "week 1.5")
    assert [path.name for path in tmp_path.iterdir()] == ["week 1.5"]
