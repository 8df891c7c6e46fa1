"""Censored times: the bias and coverage of each target, and the gain on Kaplan and Meier."""

from dataclasses import replace

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import record, summarise, with_errors
from benchmarks.study import Study
from benchmarks.survival_worlds import TARGETS, FollowUp

DESIGNS = {
    "continuous": FollowUp(is_curved=True),
    "whole months": FollowUp(is_curved=True, effect="crossing", period=1.0, has_sign_ups=True),
    "trial": FollowUp(n=600, confounding=0.0, prognosis=1.0),
}


def each_target(setting, data, learners, seed, **labels):
    """One fit serves them all."""
    fitted = setting.estimator("survival", *learners, random_state=seed).fit(*data)
    for target in TARGETS[:3]:
        own = setting.estimator(target).fit_from_nuisances(fitted.nuisances_, *data[1:])
        row = record(own, setting.truth(target), target=target, **labels)
        yield row | {"stderr": own.stderr_[0]}
    yield {"target": "band", "covers": setting.band_covers(fitted), **labels}


def sample(setting, seed):
    return setting.sample(np.random.default_rng(seed))[0]


def defaults(seed, design):
    setting = DESIGNS[design]
    data, known = sample(setting, seed), [] if setting.confounding else [0.5]
    yield from each_target(setting, data, known, seed, method="sktmle")
    yield from each_target(setting, (None, *data[1:]), known, seed, method="Kaplan-Meier")


def learners(wrong):
    """A model that is wrong ignores X."""
    logistic = LogisticRegression(C=100, solver="newton-cholesky")
    of_weights = DummyClassifier() if wrong in ("weights", "all") else logistic
    return of_weights, DummyClassifier() if wrong in ("hazard", "all") else logistic, of_weights


def robustness(seed, period):
    setting = replace(FollowUp(n=5000), period=period)
    for wrong in ("none", "hazard", "weights", "all"):
        rows = each_target(setting, sample(setting, seed), learners(wrong), seed, wrong=wrong)
        yield from (next(rows) for _ in TARGETS[:3])


def table(rows, by):
    summary = summarise(rows[rows["target"] != "band"], by)
    found = with_errors(summary, ["bias", "rmse", "coverage", "width"])
    found.insert(1, "bias over spread", (summary["bias"] / summary["variance"] ** 0.5).round(2))
    return found


def canary():
    return [*defaults(0, "whole months"), *robustness(0, 0.0)]


def main():
    study = Study("survival", __doc__)
    rows = study.run(defaults, [{"design": name} for name in DESIGNS], 150)
    study.add(
        "## Default learners\n\nThe targets are the differences in survival to time 12, in the "
        "restricted mean to then, and in the median. "
        f"Each design has {rows['seed'].nunique()} samples, and censoring that "
        "depends on X and T. The first two have 1,000 rows, with a bend and a product in all "
        "three models. In `whole months` the hazards cross, and a column of X fixes the end of "
        "follow-up. The trial has 600 rows. `benchmarks/survival_worlds.py` has the details.",
        table(rows, ["design", "target", "method"]).sort_index(level=[0, 1], sort_remaining=False),
    )
    bands = rows[rows["target"] == "band"].astype({"covers": float})
    study.add(
        "The share of samples in which the band of `curves()` holds both arms' curves throughout:",
        bands.pivot_table("covers", "design", "method", sort=False).round(3),
    )
    rows = study.run(robustness, [{"period": 0.0}, {"period": 1.0}], seeds=range(40))
    rows["times"] = rows["period"].map({0.0: "continuous", 1.0: "whole months"})
    study.add(
        "## When a model is wrong\n\nThese are 40 samples of 5,000 rows, with logistic "
        "regressions. A wrong model ignores X, and `weights` stands for both the propensity and "
        "censoring. With a wrong model the estimate should stay unbiased, but its interval need "
        "not be exact.",
        table(rows, ["times", "wrong", "target"]),
    )
    study.finish()


if __name__ == "__main__":
    main()
