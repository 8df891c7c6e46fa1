"""The simulations of Levy et al.: the variance of the treatment effect."""

from functools import cache

import numpy as np
from scipy.special import expit, logit
from scipy.stats import skew
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from benchmarks.harness import logistic, record, summarise, with_errors
from benchmarks.study import Study
from sktmle import Nuisances, SuperLearnerClassifier, TreatmentEffectVariance
from sktmle.datasets import make_levy
from sktmle.methods import TMLE

SIZES = (250, 500, 1000)
SLOPES = ((1.5, 1.2), (2.6, 2.1), (5, 4))
PAPER = {  # bias, MSE, coverage
    "logistic, TMLE": (-0.08207, 0.00675, 0),
    "logistic, plug-in": (-0.07134, 0.00514, 0),
    "smooth library, TMLE": (0.00802, 0.00040, 0.932),
    "with a forest, TMLE": (0.01584, 0.00082, 0.831),
    "with a forest, CV-TMLE": (-0.00930, 0.00037, 0.874),
}


@cache
def truth(design, a=5, b=4):
    return make_levy(1, design=design, a=a, b=b).truth.vte


def wald(fitted, true, **labels):
    """The paper's interval, which is symmetric and has no allowances."""
    estimate, margin = fitted.estimate_[1], 1.96 * fitted.stderr_steps_["influence"]["vte"]
    return record(fitted, true, 1, **labels) | {
        "lower": estimate - margin,
        "upper": estimate + margin,
    }


def controlled_noise(seed, n):
    """Section 3.1.1: the true outcome model, with noise that shrinks as n^(-1/3)."""
    data = make_levy(n, design="controlled_noise", random_state=seed)
    (w1, w2, w3, w4), rng = data.X.T, np.random.default_rng([seed, 1])
    spread = 0.8 * np.abs(3.5 + 0.5 * w1 + 0.15 * w2 + 0.33 * w3 * w4 - w4)
    noise = [
        (1.5 * (-0.2 + 1.5 * a + 0.2 * w1 + w2 - a * w3 + w4) + rng.normal(size=n) * spread)
        / np.cbrt(n)
        for a in (0, 1)
    ]
    odds = logit(data.conditional_means) + np.array(
        [0.5 * noise[1] + 0.75**0.5 * noise[0], noise[1]]
    )
    fitted = TreatmentEffectVariance(method=TMLE(), propensity_clip=0)
    fitted.fit_from_nuisances(Nuisances(data.propensity, tuple(expit(odds))), data.T, data.Y)
    yield wald(fitted, truth("controlled_noise"))


def well_specified(seed, n, a, b):
    data = make_levy(n, design="well_specified", a=a, b=b, random_state=seed)
    fitted = TreatmentEffectVariance(logistic(), logistic(), method=TMLE(), cross_fit=False).fit(
        data.X, data.T, data.Y
    )
    yield wald(fitted, truth("well_specified", a, b))


def table1(seed):
    data = make_levy(1000, design="case1", random_state=seed)
    interactions = make_pipeline(
        PolynomialFeatures(interaction_only=True, include_bias=False), logistic()
    )
    smooth = [
        ("logistic", LogisticRegression()),
        (
            "splines",
            make_pipeline(SplineTransformer(4), LogisticRegression(solver="newton-cholesky")),
        ),
    ]
    forest = ("forest", RandomForestClassifier(40, max_features=3, min_samples_leaf=5))
    settings = [
        {"outcome_learner": interactions, "pool_arms": True},
        {"outcome_learner": interactions, "pool_arms": True, "method": "plugin"},
        {"outcome_learner": SuperLearnerClassifier(smooth)},
        {"outcome_learner": SuperLearnerClassifier([*smooth, forest])},
        {"outcome_learner": SuperLearnerClassifier([*smooth, forest]), "cross_fit": True},
    ]
    for name, options in zip(PAPER, settings, strict=True):
        fitted = TreatmentEffectVariance(
            logistic(), **{"method": TMLE(), "cross_fit": False, **options}, random_state=seed
        )
        yield wald(fitted.fit(data.X, data.T, data.Y), truth("case1"), estimator=name)


def constant_effect(seed, outcome, learners):
    data, rng = make_levy(1000, design="case2", random_state=seed), np.random.default_rng([seed, 1])
    mean = 0.1 + 0.6 * data.conditional_means[0] + 0.15 * data.T
    Y = rng.binomial(1, mean) if outcome == "binary" else rng.normal(mean, 0.15)
    chosen = (
        (None, None)
        if learners == "default"
        else (logistic(), RandomForestRegressor(20, min_samples_leaf=10))
    )
    fitted = TreatmentEffectVariance(*chosen, random_state=seed).fit(data.X, data.T, Y)
    yield record(fitted, 0.0, 1, accepts=fitted.summary()["p_value"]["vte"] > 0.05)


def draw_distributions(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for ax, (n, runs) in zip(figure.subplots(1, 3, sharex=True), rows.groupby("n"), strict=True):
        for colour, (true, cell) in enumerate(runs.groupby("truth")):
            ax.hist(cell["estimate"], np.linspace(0, 0.16, 49), alpha=0.5, color=f"C{colour}")
            ax.axvline(true, color=f"C{colour}")
        ax.set(title=f"n = {n:,}", xlabel="Estimated VTE (lines: the truths)")
    figure.savefig(path, dpi=90)


def canary():
    for seed in range(2):
        yield from controlled_noise(seed, 2000)
        yield from well_specified(seed, 500, *SLOPES[seed])
        yield from constant_effect(seed, ("binary", "continuous")[seed], "default")
    yield from constant_effect(0, "binary", "forest")
    yield from table1(0)


def main():
    study = Study("levy", __doc__)
    sizes = (250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000)
    summary = summarise(study.run(controlled_noise, [{"n": n} for n in sizes], 500), ["n"])
    study.add(
        "## Controlled noise (Figure 1)\n\n500 replications, with the paper's symmetric interval. "
        "Coverage climbs toward 0.95 as the second-order bias fades.",
        with_errors(summary, ["bias", "rmse", "coverage"]),
    )
    rows = study.run(
        well_specified, [{"n": n, "a": a, "b": b} for a, b in SLOPES for n in SIZES], 500
    )
    rows["VTE"] = rows["truth"].round(4)
    table = with_errors(summarise(rows, ["VTE", "n"]), ["bias", "rmse", "coverage"])
    table["skewness"] = rows.groupby(["VTE", "n"])["estimate"].agg(skew).round(2)
    draw_distributions(rows, study.path(".png"))
    study.add(
        "## Well-specified models (Figures 2 to 4)\n\n500 replications of the in-sample TMLE, with "
        "the paper's interval.\n\n![Sampling distributions](levy.png)",
        table,
    )
    table = with_errors(
        summarise(study.run(table1, [{}], 200), ["estimator"]), ["bias", "mse", "coverage"]
    )
    table[["paper's bias", "paper's mse", "paper's coverage"]] = list(PAPER.values())
    study.add(
        "## Table 1\n\nCase 1, n = 1,000, 200 replications, with the paper's interval. The paper's "
        "libraries are R packages. Ours are a logistic regression and additive splines in each "
        "arm, then those and a random forest.",
        table,
    )
    cells = [
        {"outcome": o, "learners": k}
        for o in ("binary", "continuous")
        for k in ("default", "forest")
    ]
    rows, keys = study.run(constant_effect, cells, 200), ["outcome", "learners"]
    summary, accepts = summarise(rows, keys), rows.groupby(keys)["accepts"]
    summary["not rejected"], summary["not rejected_se"] = accepts.mean(), accepts.sem()
    study.add(
        "## A constant effect\n\nn = 1,000, 200 replications, with sktmle's own interval and test "
        "at 5%. Coverage is the share of intervals that hold 0.",
        with_errors(summary, ["bias", "coverage", "not rejected", "width"]),
    )
    study.finish()


if __name__ == "__main__":
    main()
