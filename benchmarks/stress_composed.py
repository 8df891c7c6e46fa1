"""The stress benchmark for several arms, populations, subgroups, lift and tails."""

from functools import cache

import numpy as np

import sktmle
from benchmarks import stress
from benchmarks.composed_worlds import Composed
from benchmarks.study import Study

SETTINGS = 100
true_value = cache(Composed.value)


def estimator_for(setting, seed):
    options = stress.estimator_for(setting, seed).get_params(deep=False) | {
        "control_label": 0,
        "treated_label": setting.n_levels - 1,
        "population": setting.population,
        "contrast": setting.contrast.replace("arms", "difference"),
    }
    if setting.functional == "exceedance":
        del options["quantiles"]
        return sktmle.ExceedanceEffect(thresholds=setting.threshold, **options)
    if setting.functional == "tail mean":
        return sktmle.TailMeanEffect(**options)
    return stress.ESTIMATORS[setting.target](**options)


def asked_for(setting, fitted, X):
    """The interval of the last estimate that the setting asks for."""
    if setting.subgroup < 1:
        fitted = fitted.subgroups(setting.is_member(X))
    return (fitted.arms() if setting.contrast == "arms" else fitted).conf_int()[-1]


def judge(setting, fitted, X):
    most, weights = np.inf, fitted.population_weights_
    if setting.population == "trimmed" and not weights.all():
        most = setting.cost(X)[weights > 0].max()
    lower, upper = asked_for(setting, fitted, X)
    return {"covered": lower - 1e-9 <= true_value(setting, most) <= upper + 1e-9}


def cell(number, stage):
    yield stress.rates(Composed.draw(number), number, stage, estimator_for, judge)


def parts(setting):
    return [
        f"functional: {setting.functional}",
        f"population: {setting.population}",
        f"contrast: {setting.contrast}",
        f"levels: {'two' if setting.n_levels == 2 else 'more'}",
        *["in a subgroup"] * (setting.subgroup < 1),
    ]


def judge_with_interval(setting, fitted, X):
    return {"interval": asked_for(setting, fitted, X).tolist(), **judge(setting, fitted, X)}


def canary():
    for k in range(30):
        yield stress.one_fit(Composed.draw(k), [k, 0, 0], estimator_for, judge_with_interval)


def main():
    study = Study("stress_composed", __doc__, simulated=False)
    study.add(
        "These settings are like those of [the main search](stress.md), with at most 12,000 rows. "
        "`benchmarks/composed_worlds.py` also draws the number of levels, the population, the "
        "functional, the contrast and a subgroup."
    )
    stress.search(study, cell, Composed.draw, SETTINGS, parts)
    study.finish()


if __name__ == "__main__":
    main()
