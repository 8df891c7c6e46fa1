"""Time and memory, as ratios within one run.

The study is in parts, and each is kept once it has run. Both sides of a ratio are in one part.
``--only`` runs some parts, and then writes no page.
"""

import compileall
from functools import partial

import numpy as np

from benchmarks import workloads
from benchmarks.harness import HERE
from benchmarks.study import Study
from benchmarks.workloads import DECILES, default_fit, measure, unit

CLASSES = "QuantileTreatmentEffect", "AverageTreatmentEffect"
LARGE = default_fit, "QuantileTreatmentEffect", 40_303, 93
SKLEARN = "base", "dummy", "linear_model", "pipeline", "utils.metaestimators", "utils.multiclass"

SAMPLING = {
    "screened": "the preset first tried its members on about 3,000 rows, and dropped the hopeless "
    "ones. The rest were fitted on the first fold, and on the others only if they added to the "
    "stack. A density's hazards trained on a sample of their rows.",
    "thinned": "it did that too, and the members then trained on a sample of each fold's rows. For "
    "means and propensities, that is about 53,000 of 80,000 rows, 70,000 of 160,000, or 133,000 of "
    "800,000, and only the trees that correct the splines saw every row. For densities it is all "
    "of 80,000, or 348,000 of 800,000. So time grows more slowly than it would on all rows.",
    "hazards": "the booster trained on 7,500 of each fold's 22,000 hazard rows.",
    "bins": "the presets were screened, and each hazard's classifier trained on a sample of its "
    "table of rows by bins.",
    "columns": "the splines chose the columns to search on a sample of at most 5 million cells, "
    "and searched at most 100 of them. Every member trained on all rows.",
}


def ratio(work, found, base, inverse=False, **others):
    cpu, wall = (round((found[k] / base[k]) ** (-1 if inverse else 1), 2) for k in ("cpu", "wall"))
    peak = {"peak GB": round(found["gb"], 2)} if "gb" in found else {}
    return {"work": work, "CPU": cpu, "wall": wall} | peak | others


def best_in_turns(*variants, turns=2):
    """The variants take turns, so that a busy spell of the machine cannot fall on one alone."""
    runs = zip(*([variant() for variant in variants] for _ in range(turns)), strict=True)
    return [{key: min(run[key] for run in own) for key in own[0]} for own in runs]


def rough():
    size = 200_000, 20, "rough"
    before = measure(unit, *size, runs=3)
    fit = measure(default_fit, "AverageTreatmentEffect", *size)
    base = min(before, measure(unit, *size, runs=3), key=lambda run: run["cpu"])
    work = "`rough`, default ATE, n = 200,000, 20 columns: units"
    yield ratio(work, fit, base, sampling="thinned")


def trial():
    for size in ((50_000, 5, "trial"), (200_000, 20, "trial")):
        base = measure(unit, *size, runs=3)
        for preset in ("fast", "default"):
            learners = {"propensity_learner": preset, "outcome_learner": preset}
            fit = measure(default_fit, CLASSES[1], *size, runs=2, **learners)
            work = f'A linear trial, "{preset}" for both models, n = {size[0]:,}, {size[1]} columns'
            yield ratio(f"{work}: units", fit, base, sampling="screened")


def deciles():
    nine, base, one, many = best_in_turns(
        lambda: measure(*LARGE, quantiles=list(DECILES)),
        lambda: measure(unit, *LARGE[2:], runs=3),
        lambda: measure(*LARGE),
        lambda: measure(*LARGE, quantiles=list(np.arange(1, 100) / 100)),
    )
    work = "Nine deciles, defaults, n = 40,303, 93 columns: units"
    yield ratio(work, nine, base, sampling="screened")
    yield ratio("The same with 99 quantiles, over 1", many, one, sampling="screened")


def parallel():
    one, two, pair = best_in_turns(
        lambda: measure(*LARGE, quantiles=list(DECILES)),
        lambda: measure(*LARGE, quantiles=list(DECILES), n_jobs=2, runs=2),
        lambda: workloads.side_by_side(*LARGE, quantiles=list(DECILES)),
    )
    same = "the same" if two["result"] == one["result"] else "DIFFERENT"
    for key, when in {"first": "starting its workers", "last": "workers running"}.items():
        work = f"Nine deciles: speed-up of `n_jobs=2`, {when} ({same} numbers)"
        speed_up = round(one["wall"] / two[key], 2)
        yield {"work": work, "wall": speed_up, "sampling": "screened"}
    work = "The machine's ceiling for that: the speed-up of two separate fits side by side"
    yield {"work": work, "wall": round(2 * one["wall"] / pair["wall"], 2), "sampling": "screened"}


def doubleml():
    work = workloads.boosted_deciles
    by_arm = measure(work, "sktmle", runs=2)
    theirs = measure(work, "doubleml")
    pooled = measure(work, "sktmle", max_rows="auto", pool_arms=True, runs=2)
    name = "Nine deciles with LightGBM, n = 5,000: speed-up on DoubleML"
    yield ratio(name, by_arm, theirs, inverse=True)
    name = (
        'The same with `pool_arms=True` and `BinnedHazardDensity(max_rows="auto")`, which give '
        f"{pooled['result'][0] / by_arm['result'][0]:.3f} times the held-out Brier score here"
    )
    yield ratio(name, pooled, theirs, inverse=True, sampling="hazards")


def tenfold(name, small, large, sampling):
    for cls in CLASSES:
        base, found = (measure(default_fit, cls, *size) for size in (small, large))
        memory = round(found["added_gb"] / base["added_gb"], 2)
        work = f"{cls}, defaults: {name}"
        yield ratio(work, found, base, memory=memory, sampling=sampling)


def rows():
    name = "n = 1,000,000 over 100,000, 20 columns"
    yield from tenfold(name, (100_000, 20), (1_000_000, 20), "thinned")


def columns():
    name = "1,000 columns over 100, n = 10,000"
    yield from tenfold(name, (10_000, 100), (10_000, 1000), "columns")


def survival():
    work = partial(measure, workloads.churn_fit)
    base, small = work(CLASSES[0], 100_000), work("SurvivalEffect", 100_000)
    name = "`make_churn`, default SurvivalEffect, n = 100,000, 20 columns"
    yield ratio(f"{name}: over a median effect", small, base, sampling="bins")
    large = work("SurvivalEffect", 1_000_000)
    memory = round(large["added_gb"] / small["added_gb"], 2)
    name = "The same with ten times the rows, over that"
    yield ratio(name, large, small, memory=memory, sampling="bins")


def doses():
    work = partial(measure, workloads.offer_or_dose_fit)
    bases = {cls: work(cls, 50_000, as_levels=True) for cls in ("ComplierEffect", "ShiftEffect")}
    for cls in ("ComplierEffect", "ShiftEffect", "DoseResponse"):
        name = f"{cls}, defaults, n = 50,000, 20 columns: over an average effect"
        found = work(cls, 50_000)
        yield ratio(name, found, bases.get(cls, bases["ShiftEffect"]), sampling="screened")
    large = work("DoseResponse", 200_000)
    memory = round(large["added_gb"] / found["added_gb"], 2)
    yield ratio("The same with four times the rows, over that", large, found, memory=memory)


def linear():
    rivals = "doubleml", "cleverly", "learners"
    ours, *others = best_in_turns(
        *(partial(measure, workloads.linear_ate, name, runs=4) for name in ("sktmle", *rivals))
    )
    for other, theirs in zip(rivals, others, strict=True):
        yield ratio(f"Linear ATE, n = 100,000, over {other}", ours, theirs)


def readout():
    work = partial(measure, workloads.readout, n=1_000_000, count=20, runs=3)
    for correlation in (0.0, 0.5):
        ours, theirs = best_in_turns(
            *(partial(work, name, correlation=correlation) for name in ("sktmle", "tea-tasting"))
        )
        errors = np.divide(ours["result"], theirs["result"])
        name = (
            '"linear", n = 1,000,000, 20 metrics and their earlier values: over tea-tasting\'s '
            f"CUPED. The users' habits correlate at {correlation:g} between metrics, and our "
            f"standard errors are {errors.min():.4f} to {errors.max():.4f} times its own"
        )
        yield ratio(name, ours, theirs)
    first = round(ours["first"] / theirs["first"], 2)
    yield {"work": "The same, in a process's first call", "wall": first}
    two = work("sktmle", used=2, correlation=0.5)
    yield ratio("The same with 20 metrics, over 2", ours, two)


def collaborative():
    search = measure(workloads.preordered, None)
    for solver in ("newton", "lbfgs"):
        work = f"Pre-ordered C-TMLE, n = 10,000, 100 columns, in {solver} logistic fits"
        yield ratio(work, search, measure(workloads.preordered, solver, runs=5))


def imports():
    compileall.compile_dir(HERE.parent / "sktmle", quiet=1)  # as pip did for scikit-learn
    statements = "import sktmle", "import " + ", ".join(f"sklearn.{name}" for name in SKLEARN)
    ours, theirs = np.min([[*map(workloads.import_seconds, statements)] for _ in range(7)], axis=0)
    work = "`import sktmle`, over its scikit-learn modules"
    yield {"work": work, "wall": round(ours / theirs, 2)}


def seconds():
    for cls in (*CLASSES, "TreatmentEffectVariance"):
        cpu = measure(default_fit, cls, 1000, 10, runs=2)["cpu"]
        yield {"work": f"{cls}, defaults, n = 1,000, 10 columns", "CPU seconds": round(cpu, 2)}
    cpu = measure(workloads.variance_targeting, runs=2)["cpu"]
    yield {"work": "VTE targeting, n = 100,000", "CPU seconds": round(cpu, 2)}


RATIOS = [rough, trial, deciles, parallel, doubleml, rows, columns]
RATIOS += [survival, doses, linear, readout, collaborative]
PARTS = {function.__name__: function for function in (*RATIOS, imports, seconds)}


def part(seed, name):
    yield from PARTS[name]()


def canary():
    """Small fits of the kinds that are timed. It says nothing of time or memory."""
    works = [default_fit(cls, 1000, 10) for cls in (*CLASSES, "TreatmentEffectVariance")]
    works += [default_fit(CLASSES[1], 15_000, 20, "rough"), default_fit(CLASSES[1], 1000, 300)]
    works += [workloads.linear_ate("sktmle"), workloads.preordered(None)]
    works += [workloads.boosted_deciles("sktmle"), workloads.variance_targeting()]
    works += [workloads.readout("sktmle", 10_000, 4)]
    return [np.ravel(work()).tolist() for work in works]


def main():
    options = {"--only": {"nargs": "+", "choices": list(PARTS)}}
    study = Study("speed", __doc__, False, options)
    study.options.jobs, only = 1, study.options.only
    cells = [{"name": name} for name in only or PARTS]
    found = study.run(part, cells, seeds=[0], timed=True)
    headings = ["work", "CPU", "wall", "memory", "peak GB", "sampling"]
    study.add(
        "Each fit "
        "ran in its own process on one thread, on the spend design unless its line says otherwise. "
        "A unit is one fit of T on the same X by LightGBM with 100 trees of 15 leaves. Units vary "
        "between machines, with the speed of their matrix products. The lines at n = 40,303 take "
        "the best of two runs. Peak memory includes the interpreter and the data. The ratio of "
        "memory leaves out the interpreter and its imports.",
        found[found["name"] != "seconds"].reindex(columns=headings),
    )
    study.add(
        "## Where training used a sample\n\nEvery row is always predicted and targeted. On any "
        "line, the presets' splines shortlist their terms on at most 6,000 rows, and then judge "
        "and fit them on all their training rows. The last column names any other sampling.\n\n"
        + "\n".join(f"- *{name}*: {text}" for name, text in SAMPLING.items())
    )
    study.add(
        "## Seconds\n\nThese depend on the machine.",
        found[found["name"] == "seconds"].reindex(columns=["work", "CPU seconds"]),
    )
    if not only:
        study.finish()


if __name__ == "__main__":
    main()
