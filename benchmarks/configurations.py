"""Programs that use every estimator, method and tool, and all that each of them shows.

``benchmarks.unchanged`` runs this file under two versions of the package, so it uses only public
names, and only those of the older one.
"""

import pickle
import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import sktmle
from sktmle import heterogeneity, methods, sensitivity

ESTIMATORS = {
    "ate": (sktmle.AverageTreatmentEffect, {}),
    "att": (sktmle.AverageEffectOnTreated, {}),
    "mean": (sktmle.MissingOutcomeMean, {}),
    "qte": (sktmle.QuantileTreatmentEffect, {"quantiles": [0.7, 0.3]}),
    "qtt": (sktmle.QuantileEffectOnTreated, {}),
    "quantile": (sktmle.MissingOutcomeQuantile, {"quantiles": [0.5, 0.95]}),
    "exceedance": (sktmle.ExceedanceEffect, {"thresholds": [4.0, 3.0]}),
    "tail": (sktmle.TailMeanEffect, {"quantiles": 0.7}),
    "vte": (sktmle.TreatmentEffectVariance, {}),
}
COMPOSED = "ate", "qte", "exceedance", "tail"
METHODS = {
    "ate": "aipw ipw hajek plugin unadjusted wls prc bht cao tan_ols tan_wls tan_rv ctmle",
    "att": "aipw ipw hajek plugin unadjusted wls",
    "mean": "aipw ipw hajek plugin unadjusted wls prc bht cao tan_rv ctmle",
    "qte": "aipw one_step ipw firpo plugin",
    "qtt": "aipw firpo",
    "exceedance": "aipw ipw hajek plugin unadjusted",
    "tail": "aipw ipw plugin",
    "vte": "iterative aipw plugin",
}
OBJECTS = {
    "published": methods.TMLE(),
    "weighted": methods.TMLE("weighted"),
    "linear": methods.TMLE(submodel="linear"),
    "preordered": methods.CollaborativeTMLE("preordered"),
    "enhanced": methods.EnhancedTMLE(Ridge()),
    "efficiency": methods.EmpiricalEfficiency(Ridge()),
}


def draw(seed, traits):
    """X, T, Y and the other arguments of fit, for a study with these traits."""
    rng, n = np.random.default_rng(seed), 13_000 if "large" in traits else 500
    X, extra = rng.normal(size=(n, 4)), {}
    chance = expit((2.5 if "poor" in traits else 0.6) * X[:, 0] - 0.3 * X[:, 2])
    T = rng.binomial(1, 0.5 if "trial" in traits else chance, n)
    if "levels" in traits:
        T = T + T * (rng.random(n) < 0.5)
    Y = 3 + X[:, 0] + T * (0.5 + 0.5 * X[:, 1]) + rng.normal(size=n)
    if "clusters" in traits:
        extra["groups"] = rng.integers(60, size=n)
        Y = Y + rng.normal(0, 0.5, 60)[extra["groups"]]
    if "weights" in traits:
        extra["sample_weight"] = rng.uniform(0.3, 3, n) * (rng.random(n) > 0.03)
    if "known" in traits:
        extra["propensity"] = chance
    Y = np.maximum(Y, 0.1 + 0.01 * rng.random(n))
    Y = 1.0 * (Y > 3.5) if "binary" in traits else np.round(Y) if "counts" in traits else Y
    Y = np.exp(Y / 1.5) * (Y > 3) if "spend" in traits else Y
    if "missing" in traits:
        Y = np.where(rng.random(n) < expit(X[:, 1] - 1.5), np.nan, Y)
    X = pd.DataFrame(X).add_prefix("x")
    if "stores" in traits:
        store = np.digitize(X["x0"] + rng.normal(size=n), np.linspace(-2.5, 2.5, 70))
        X["store"] = [f"s{k}" for k in store]
    return X, pd.Series(T, name="offer"), pd.Series(Y, name="spend"), extra


def configurations():
    """The estimator's name, the traits of its data, and its options."""
    studies = "", "weights", "clusters", "binary", "poor", "spend", "counts", "known", "trial"
    for name, traits in product(ESTIMATORS, studies):
        yield name, traits, {}
    for name, names in METHODS.items():
        for k, method in enumerate(names.split()):
            yield name, ("", "weights", "clusters")[k % 3], {"method": method}
    for name, method in product(("ate", "mean"), OBJECTS.values()):
        yield name, "", {"method": method, "cross_fit": name == "ate"}
    for name in ESTIMATORS:
        yield name, "clusters weights", {"n_repeats": 3}
        yield name, "counts", {"n_repeats": 2, "propensity_clip": 0.2}
        yield name, "clusters", {"n_bootstrap": 6}
        yield name, "", {"method": methods.TMLE(), "cross_fit": False}
        yield name, "", {"learners": "fast"}
        yield name, "poor weights", {"learners": "fast", "n_repeats": 2}
        yield name, "outside", {}
        yield name, "reused", {"learners": "fast"}
    for name in COMPOSED:
        for population in ("treated", "controls", "overlap", "trimmed"):
            yield name, "poor", {"population": population}
            yield name, "levels weights", {"population": population, "treated_label": 2}
        for contrast, traits in product(("ratio", "lift"), ("poor", "levels clusters", "spend")):
            yield name, traits, {"contrast": contrast}
        yield name, "", {"contrast": "lift", "n_bootstrap": 5, "n_repeats": 2}
        yield name, "missing", {"missingness_learner": LogisticRegression()}
        yield name, "missing levels", {"learners": "fast"}
        yield name, "stores", {"learners": "fast"}
        yield name, "trial", {"learners": "default", "contrast": "lift"}
        yield name, "levels", {"learners": "spelled"}
        yield name, "", {"pool_arms": True, "cv": KFold(3, shuffle=True)}
        yield name, "weights", {"learners": "fast", "max_train_size": 300}
    for name in ("ate", "qte"):
        yield name, "large", {"learners": "fast"}
        yield name, "", {"learners": "spelled default"}
        yield name, "", {"learners": "nested"}
        yield name, "clusters", {"learners": "stack"}
        yield name, "", {"learners": "fast", "pool_arms": False}
        yield name, "", {"learners": "fast", "method": "ipw"}
        yield name, "", {"learners": "pipeline", "pool_arms": True}
    yield "ate", "binary", {"contrast": "odds_ratio", "learners": "default"}
    yield "ate", "binary", {"contrast": "ratio", "n_bootstrap": 5}
    yield "ate", "", {"method": "plugin", "n_bootstrap": 5}
    yield "ate", "", {"method": "unadjusted", "n_bootstrap": 5}
    yield "ate", "poor", {"method": "unadjusted", "population": "overlap", "learners": "fast"}
    yield "ate", "", {"learners": "thorough", "cv": 2}
    yield "ate", "", {"outcome_bounds": (0, 20)}
    yield "vte", "", {"learners": "default", "correct_bias": False}
    yield "tail", "", {"tail": "lower", "quantiles": [0.3, 0.5]}
    yield "qte", "", {"adjust_for_propensity": True}
    yield "qte", "levels", {"adjust_for_propensity": True, "learners": "fast"}
    yield "qtt", "", {"learners": "hazard"}


def learners(kind, is_density, is_binary):
    logistic, linear = LogisticRegression(), LinearRegression()
    stack = sktmle.SuperLearnerClassifier if is_binary else sktmle.SuperLearnerRegressor
    stacks = sktmle.SuperLearnerClassifier, sktmle.SuperLearnerDensity if is_density else stack
    if kind.startswith("spelled"):
        return [cls.from_preset("default" if "default" in kind else "fast") for cls in stacks]
    if kind == "nested":
        return [cls("fast", nested=True, cv=2) for cls in stacks]
    if kind == "stack":
        wrap = sktmle.LocationScaleDensity if is_density else lambda model: model
        members = [("linear", wrap(linear)), ("ridge", wrap(Ridge(100)))]
        return stacks[0]([("a", logistic), ("b", LogisticRegression(C=0.01))]), stacks[1](members)
    if kind == "pipeline":
        return [make_pipeline(StandardScaler(), model) for model in (logistic, linear)]
    return {"linear": (logistic, linear), "hazard": (logistic, logistic)}.get(kind, (kind, kind))


def fitted(name, traits, options, data):
    X, T, Y, extra = data
    cls, options = ESTIMATORS[name][0], {"cv": 3, **ESTIMATORS[name][1], **options}
    is_density = hasattr(cls(), "density_learner")
    propensity, outcome = learners(
        options.pop("learners", "linear"), is_density, "binary" in traits
    )
    propensity = None if "known" in traits else 0.5 if "trial" in traits else propensity
    options |= {"control_label": 0} if "levels" in traits else {}
    effect = cls(propensity, outcome, random_state=0, **options).fit(X, T, Y, **extra)
    if "reused" in traits:
        return effect.fit_from_nuisances(effect.nuisances_, T, Y)
    if "outside" in traits:
        [own] = effect.nuisances_
        return effect.fit_from_nuisances(sktmle.Nuisances(own.propensity, own.outcome), T, Y, X=X)
    return effect


def questions(effect, data, thorough):
    """What a user can ask of a fit. Those that refit are asked only if ``thorough``."""
    X, T, Y, _ = data
    segment, score = np.digitize(X["x1"], [-1.9, 0.3]), X["x1"] + X["x3"]
    asked = {
        name: lambda name=name: getattr(effect, name)
        for name in (
            *("influence_", "stderr_steps_", "arm_estimates_", "bootstrap_estimates_", "levels_"),
            *("converged_", "n_iter_", "propensity_", "propensity_clip_", "population_"),
            *("population_weights_", "stacking_weights_", "train_size_", "point_mass_"),
            *("selection_path_", "representations_", "conditional_effects_", "encoding_"),
        )
    }
    asked |= {
        "summary": lambda: [effect.summary(), effect.conf_int(0.8, simultaneous=True)],
        "arms": lambda: effect.arms(X),
        "subgroups": lambda: effect.subgroups(segment),
        "clipping_path": lambda: effect.clipping_path([0.1], X),
        "diagnostics": lambda: repr(effect.diagnostics(X)),
        "report": lambda: effect.report(X, n_refits=int(thorough)),
        "score": lambda: effect.score(X, T, Y),
        "predict": lambda: effect.predict(X[:20]),
        "predict_propensity": lambda: effect.predict_propensity(X[:20]),
        "e_value": lambda: sensitivity.e_value(effect),
        "omitted": lambda: sensitivity.omitted_variable_bounds(effect, 0.03, 0.05),
        "odds_bounds": lambda: sensitivity.odds_bounds(effect, [1, 1.5]),
        "projection": lambda: heterogeneity.linear_projection(effect, X[["x1", "x2"]]),
        "sorted_effects": lambda: heterogeneity.sorted_effects(effect, score, n_groups=3),
        "ranking_value": lambda: heterogeneity.ranking_value(effect, score, weighting="autoc"),
        "rule_value": lambda: heterogeneity.rule_value(effect, 1 * (score > 0)),
    }
    if thorough:
        asked |= {
            "subgroups with X": lambda: effect.subgroups(segment > 1, X),
            "positivity_bias": lambda: effect.positivity_bias(X, 3),
            "benchmark": lambda: sensitivity.benchmark_confounder(effect, X, "x0"),
            "sharp odds_bounds": lambda: sensitivity.odds_bounds(effect, 1.3, X=X),
            "learned ranking": lambda: heterogeneity.ranking_value(effect, X=X),
            "learned rule": lambda: heterogeneity.rule_value(effect, X=X),
        }
    return asked


def plain(value):
    """A flat list of texts and arrays of numbers."""
    if isinstance(value, sktmle.Report):
        return plain([str(value), value.tables])
    if isinstance(value, sktmle.Estimates):
        # A band's critical value is simulated along the correlation's eigenvectors, which rounding
        # error can turn when groups are independent. So the correlation itself is compared.
        parts = [value.summary(), value._inference.correlation]
        parts += [value.stderr_steps_, value.influence_]
        parts += [getattr(value, "curve_", None), getattr(value, "explain", str)()]
        return plain(parts) + shown(value.equality_test)[0]
    if isinstance(value, pd.DataFrame):
        labels = str([value.index.names, value.index.tolist(), value.columns.tolist()])
        columns = [column.to_numpy() for _, column in value.items()]
        return plain([labels, getattr(value, "explain", str)(), *columns])
    if isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else value
        return [item for part in parts for item in plain(part)]
    is_numeric = np.asarray(value).dtype.kind in "biuf"
    return [np.asarray(value, dtype=float) if is_numeric else str(value)]


def shown(ask):
    """The answer or the refusal, and the lines of any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = plain(ask())
        except Exception as error:
            detail = "" if type(error) is AttributeError else error
            answer = [f"{type(error).__name__}: {detail}"]
    lines = (f"{w.category.__name__}: {t}" for w in caught for t in str(w.message).split("\n"))
    return answer, sorted(set(lines))


def run(number, stored=None):
    """A configuration's name, answers, pickle and time. Given a pickle, it asks that instead."""
    name, traits, options = list(configurations())[number]
    data, start, effects = draw(number, traits), time.process_time(), []
    if stored:
        effects, answers = [pickle.loads(stored)], {}
    else:
        answers = {"fit": shown(lambda: effects.append(fitted(name, traits, options, data)))}
    seconds = time.process_time() - start
    if effects:
        thorough = "large" not in traits and (number % 3 == 0 or "n_bootstrap" in options)
        asked = questions(effects[0], data, thorough and "learners" not in options)
        stored = pickle.dumps(effects[0])
        answers |= {question: shown(ask) for question, ask in asked.items()}
    return f"{number}: {name} [{traits}] {options}", answers, stored, seconds


if __name__ == "__main__":
    # Skewness moves one end of most intervals, which would hide every other difference.
    if skewness := sys.modules.get("sktmle.inference._skewness"):
        skewness._GROWTH = 0
    requests = pickle.load(sys.stdin.buffer)
    with threadpool_limits(1):
        pickle.dump((sktmle.__file__, [run(*request) for request in requests]), sys.stdout.buffer)
