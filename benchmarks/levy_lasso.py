"""Levy et al.'s first case, with the highly adaptive lasso as the outcome model."""

from benchmarks.harness import logistic, record, summarise, with_errors
from benchmarks.levy import truth, wald
from benchmarks.study import Study
from sktmle import HighlyAdaptiveLassoClassifier, TreatmentEffectVariance
from sktmle.datasets import make_levy
from sktmle.methods import TMLE


def estimates(seed):
    data = make_levy(1000, design="case1", random_state=seed)
    lasso = HighlyAdaptiveLassoClassifier(n_knots=16, cv=3)
    for name, cross_fit in {"TMLE": False, "CV-TMLE": True}.items():
        fitted = TreatmentEffectVariance(
            logistic(), lasso, method=TMLE(), pool_arms=True, cross_fit=cross_fit, random_state=seed
        ).fit(data.X, data.T, data.Y)
        yield wald(fitted, truth("case1"), estimator=name, interval="the paper's")
    fitted.set_params(method="tmle").fit_from_nuisances(fitted.nuisances_, data.T, data.Y)
    yield record(fitted, truth("case1"), 1, estimator="the default", interval="ours")


def canary():
    return [*estimates(0), *estimates(1)]


def main():
    study = Study("levy_lasso", __doc__)
    summary = summarise(study.run(estimates, [{}], 50), ["estimator", "interval"])
    study.add(
        f"There are 1,000 rows and 50 replications, and the true VTE is {truth('case1'):.3f}. The "
        "outcome model is `HighlyAdaptiveLassoClassifier(n_knots=16, cv=3)` alone, with T as a "
        "column. The propensity is logistic.",
        with_errors(summary, ["bias", "mse", "coverage", "width"]),
    )
    study.finish()


if __name__ == "__main__":
    main()
