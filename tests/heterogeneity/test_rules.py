"""Learned rules, against known best rules and a linear programme."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression

from sktmle import AverageTreatmentEffect
from sktmle.heterogeneity import learn_rule, ranking_value, rule_value
from sktmle.heterogeneity._choices import ByWorth, Goal
from sktmle.inputs import Design, Levels
from tests.heterogeneity.test_tools import holds

N = 6000
RNG = np.random.default_rng(0)
X, NEW = (pd.DataFrame(RNG.uniform(-1, 1, (n, 3)), columns=list("abc")) for n in (N, 50_000))
T, NOISE = RNG.integers(2, size=N), RNG.normal(0, 0.5, N)
Y = X["b"] + T * 2 * X["a"] + NOISE


def trial(y=Y, t=T, learner=None, x=X, **options):
    chances = dict.fromkeys(set(t), 1 / len(set(t)))
    effect = AverageTreatmentEffect(chances, learner or LinearRegression(), pool_arms=False, cv=2)
    return effect.set_params(random_state=0, **options).fit(x, t, y)


@pytest.fixture(scope="module")
def effect():
    return trial()


@pytest.mark.parametrize("depth", [None, 2])
@pytest.mark.parametrize(
    ("options", "cut"),
    [({}, 0), ({"costs": 1}, 0.5), ({"budget": 0.1}, 0.8), ({"costs": 0.4, "budget": 0.1}, 0.5)],
    ids=str,
)
def test_it_finds_the_known_best_rule_and_its_value(effect, options, cut, depth):
    rule = learn_rule(effect, X, max_depth=depth, **options)
    given, cost = rule.predict(NEW), options.get("costs", 0)
    assert np.mean(given == (NEW["a"] > cut)) > 0.95
    assert given.mean() * (cost or 1) <= options.get("budget", 1)
    gains = 2 * NEW["a"] - cost
    others = [0.5, 0, 1, given.mean()][: len(rule.summary()) - 1]
    holds(rule.value_, [np.mean(given * gains), *(np.mean((given - o) * gains) for o in others)])
    assert rule.cost_ == pytest.approx(cost * given.mean(), abs=0.02)
    assert "the rule is better" in rule.explain()


def test_less_can_be_better(effect):
    fewer, options = trial(-Y), {"costs": 0.5}
    for tool in (learn_rule, rule_value):
        up, down = tool(effect, X=X, **options), tool(fewer, X=X, maximize=False, **options)
        assert_allclose(up.summary()["estimate"], -down.summary()["estimate"], atol=1e-6)
        assert "As less is better, the rule is better" in down.explain()
    assert "the rule is worse" in rule_value(effect, X["a"] > 0, maximize=False).explain()
    for score in ({"score": X["a"]}, {"X": X}):
        down = ranking_value(fewer, maximize=False, **score)
        assert_allclose(down.conf_int(), ranking_value(effect, **score).conf_int(), atol=1e-6)
        assert "better at lowering" in down.explain() and "Fall" in down.plot().ax_.get_ylabel()


def test_the_rows_that_value_a_rule_do_not_choose_it():
    class Memoriser(LinearRegression):
        def fit(self, X, y):
            self.seen_ = dict(zip(np.asarray(X)[:, 0], y, strict=True))
            return self

        def predict(self, X):
            return np.array([self.seen_.get(key, key / 9) for key in np.asarray(X)[:, 0]])

    rule = learn_rule(trial(NOISE, learner=Memoriser()), X)
    assert np.mean(NOISE[rule.predict(X) == T]) > 0.1
    assert abs(rule.value_.estimate_[0]) < 3 * rule.value_.stderr_[0] < 0.06
    assert "the rule is better" not in rule.explain()


class Given:
    def predict(self, X):
        return X


@given(st.integers(0, 10**6), st.floats(0.1, 2))
def test_a_price_gives_the_best_choice_for_what_it_spends(seed, budget):
    rng, levels = np.random.default_rng(seed), Levels((0, 1, 2))
    worth, costs = rng.normal([0, 2, 3], size=(60, 3)), np.r_[0, rng.uniform(0.5, 3, 2)]
    goal = Goal.of(levels, True, dict(enumerate(costs)), budget)
    design = Design(X=worth, treatment=np.zeros(60, int), levels=levels, arms=(0, 1, 2))
    codes = ByWorth.fit(Given(), goal, design, np.ones(60)).codes(worth)
    spent, net = costs[codes].sum(), worth - costs
    one_each = np.kron(np.eye(60), np.ones(3))
    best = linprog(-net.ravel(), [np.tile(costs, 60)], [spent], one_each, np.ones(60))
    assert spent <= 60 * budget and net[range(60), codes].sum() == pytest.approx(-best.fun)


def test_a_tree_prints_in_the_users_own_words_and_travels_light():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"plan": rng.choice(["free", "pro"], N), "age": rng.integers(18, 70, N)})
    table["age"] = table["age"].mask(rng.random(N) < 0.1)
    arm = rng.choice(["none", "mail", "call"], N)
    best = np.where(table["plan"] == "free", "none", np.where(table["age"] > 55, "call", "mail"))
    effect = trial(5 * (arm == best) + NOISE, arm, "fast", table, control_label="none")
    rule = learn_rule(effect, table, costs={"mail": 0.1, "call": 1}, max_depth=3)
    assert str(rule).replace("!= 'free'", "== 'pro'").replace("!= 'pro'", "== 'free'") in (
        "\n".join(order)
        for free in ["if plan == 'free': give 'none'"]
        for pro in [
            "if plan == 'pro':\n    if age <= 55 or is missing: give 'mail'\n"
            "    if age > 55: give 'call'"
        ]
        for order in ([free, pro], [pro, free])
    )
    stored = pickle.dumps(rule)
    assert len(stored) < 20_000
    assert_array_equal(pickle.loads(stored).predict(pl.from_pandas(table)), best)
    uplift = pd.DataFrame(effect.predict(table), columns=effect.summary().index)
    assert_array_equal(uplift[best != "none"].idxmax(axis=1), best[best != "none"])
    with pytest.raises(ValueError, match="feature names"):
        rule.predict(table[["age", "plan"]])


def test_weights_clusters_repeats_and_several_outcomes():
    weight, effect = (
        np.where(X["a"] > 0.5, 3, 1),
        AverageTreatmentEffect(0.5, "linear", n_repeats=2),
    )
    effect.set_params(random_state=0)
    effect.fit(X, T, {"y": Y, "z": -Y}, sample_weight=weight, groups=np.arange(N) // 3)
    rules = learn_rule(effect, X, budget=0.25)
    assert 0.09 < rules["y"].predict(NEW).mean() < 0.125  # each counts three times, of 1.5
    assert 0.3 < rules["z"].predict(NEW).mean() < 0.375
    assert rules.summary().shape[0] == 10 and "z: The rule gives" in rules.explain()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 20}, "share of the rows"),
        ({"budget": 0, "costs": 1}, "above the least cost"),
        ({"costs": {2: 1}}, "for each of the levels"),
        ({"costs": -1}, "0 or more"),
        ({"maximize": "no"}, "True or False"),
        ({"max_depth": 0}, "max_depth"),
        ({"max_depth": 50}, "at most 6"),
        ({"X": None}, "needs the X"),
        ({"X": X[:100]}, "table that was fitted"),
    ],
)
def test_bad_arguments_are_named(effect, options, words):
    with pytest.raises(ValueError, match=words):
        learn_rule(effect, **{"X": X} | options)
