"""The stress benchmark for doses and instruments."""

from benchmarks import stress
from benchmarks.dose_worlds import Dosing, Offers
from benchmarks.study import Study

SETTINGS = 48
DRAWS = 40, 200
METHOD = (
    "`benchmarks/dose_worlds.py` draws {count} settings at random. A quarter have an instrument, "
    "and the rest a dose. They vary the target, the size, the confounding, the law of the dose, "
    "the shift, the share of compliers, the kind of outcome, weights and clusters. The learners "
    'are the `"linear"` presets, whose model of Y is wrong for any dose. Of the quartiles, the '
    "median is judged. The two stages have 40 and 200 samples."
)


def draw(number):
    return (Dosing if number % 4 else Offers).draw(number)


def estimator_for(setting, seed):
    return setting.estimator(setting.target, "linear", "linear", cv=3, random_state=seed)


def judge(setting, fitted, X):
    if setting.target == "band":
        return {"covered": setting.band_covers(fitted)}
    truth = setting.truth(setting.target)
    lower, upper = fitted.conf_int()[k := len(truth) // 2]
    return {"covered": lower <= truth[k] <= upper}


def cell(number, stage):
    yield stress.rates(draw(number), number, stage, estimator_for, judge, draws=DRAWS)


def canary():
    for k in range(8):
        yield stress.one_fit(draw(k), [k, 0, 0], estimator_for, stress.interval_alone)


def main():
    study = Study("stress_doses", __doc__, simulated=False)
    stress.search(study, cell, draw, SETTINGS, lambda setting: [setting.target], drawn=METHOD)
    study.finish()


if __name__ == "__main__":
    main()
