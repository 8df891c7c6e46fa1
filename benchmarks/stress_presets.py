"""A search for settings in which the presets' intervals cover too seldom."""

from dataclasses import replace
from functools import partial

from benchmarks import stress
from benchmarks.study import Study
from benchmarks.worlds import Setting

SETTINGS, MOST_ROWS, DRAWS = 100, 3000, (20, 150)


def preset_of(number):
    return "default" if number % 3 == 0 else "fast"


def draw(number):
    """The first small setting of a run of the main search's, with every model to be fitted."""
    settings = map(Setting.draw, range(1000 + 50 * number, 1050 + 50 * number))
    return replace(next(one for one in settings if one.n <= MOST_ROWS), fitted=True)


def steps(number, judge=stress.judge):
    return partial(stress.estimator_for, preset=preset_of(number)), judge


def cell(number, stage):
    yield stress.rates(draw(number), number, stage, *steps(number), draws=DRAWS)


def canary():
    return [stress.one_fit(draw(k), [k, 0, 0], *steps(k, stress.interval)) for k in range(6)]


def main():
    study = Study("stress_presets", __doc__, simulated=False)
    method = (
        f'They have at most {MOST_ROWS:,} rows. A preset fits every model: "default" where the '
        'setting\'s number divides by 3, and "fast" elsewhere. The two stages have '
        f"{DRAWS[0]} and {DRAWS[1]} samples of a setting."
    )
    first = stress.search(study, cell, draw, SETTINGS, lambda one: [one.target], method, least=0.9)
    quiet = first[first["warned"] <= 0.5]
    study.add(
        "## By preset\n\nThe settings in which most fits do not warn, from the first samples.",
        quiet.groupby(quiet.index.map(preset_of).rename("preset"))["covered"]
        .agg(settings="size", coverage="mean")
        .round(3),
    )
    study.finish()


if __name__ == "__main__":
    main()
