"""The stress benchmark for censored times."""

from benchmarks import stress
from benchmarks.study import Study
from benchmarks.survival import learners
from benchmarks.survival_worlds import FollowUp

SETTINGS = 60
DRAWS = 40, 250
METHOD = (
    "`benchmarks/survival_worlds.py` draws {count} settings at random, over the target, the size, "
    "the confounding, the censoring, the rounding of times, the share who never have the event, "
    "weights and clusters. The learners are logistic regressions. In half of the settings, the "
    "hazard or else both of the other models ignore X. The two stages have 40 and 250 samples."
)


def estimator_for(setting, seed):
    return setting.estimator(setting.target, *learners(setting.wrong), cv=3, random_state=seed)


def judge(setting, fitted, X):
    if setting.target == "band":
        return {"covered": setting.band_covers(fitted)}
    [[lower, upper]] = fitted.conf_int()
    return {"covered": lower - 1e-9 <= setting.truth(setting.target) <= upper + 1e-9}


def cell(number, stage):
    yield stress.rates(FollowUp.draw(number), number, stage, estimator_for, judge, draws=DRAWS)


def canary():
    for k in range(6):
        yield stress.one_fit(FollowUp.draw(k), [k, 0, 0], estimator_for, stress.interval_alone)


def main():
    study = Study("stress_survival", __doc__, simulated=False)
    stress.search(study, cell, FollowUp.draw, SETTINGS, lambda s: [s.target], drawn=METHOD)
    study.finish()


if __name__ == "__main__":
    main()
