"""The default estimators on a broad panel, beside DoubleML and cleverly."""

from functools import cache

import numpy as np
import pandas as pd

import sktmle
from benchmarks import designs, peers
from benchmarks.harness import HERE, coverage_without, record, summarise, with_errors
from benchmarks.study import Study, cached_nuisances
from sktmle import datasets

DECILES = np.arange(1, 10) / 10
LEVELS = np.union1d(DECILES, [0.25, 0.75])
BOTH = ["ate", "median"]
KEYS, MEASURES = ["design", "estimand", "package"], ["bias", "rmse", "coverage", "width"]
PEERS = HERE / "recorded" / "panel_peers.csv"
REPLICATIONS = 200
# Here the best possible result is so near our goal that 200 draws cannot tell them apart.
CLOSE_CALLS = {"kang_schafer_1000": 1000, "levy_case1": 1000}

# Design: its size and targets. The held-out third played no part in choosing the defaults.
TUNING = {
    "kang_schafer_500": (500, ["median"]),
    "kang_schafer_1000": (1000, ["mean"]),
    "spend": (5000, ["quantiles", "quantiles_on_treated"]),
    "levy_case1": (1000, ["ate", "vte"]),
    "levy_case2": (1000, ["ate", "vte"]),
    "levy_case3": (1000, ["ate", "vte"]),
    "steps": (1000, ["ate"]),
    "mixed_types": (1000, ["ate"]),
    "predictable": (1000, ["ate"]),
    "poor_overlap": (1000, ["ate"]),
    "rare_outcome": (2000, ["ate"]),
    "small": (200, BOTH),
    "kinks": (1000, ["ate"]),
    "rules": (1000, ["ate"]),
}
HELD_OUT = {
    "gruber_3b": (500, ["ate"]),
    "dense": (1000, ["ate"]),
    "trial": (400, BOTH),
    "radial": (600, ["ate"]),
    "counts": (1500, ["ate"]),
    "ratios": (800, ["ate"]),
    "segments": (1000, ["ate"]),
}
ESTIMATORS = {
    "ate": sktmle.AverageTreatmentEffect,
    "mean": sktmle.MissingOutcomeMean,
    "median": sktmle.QuantileTreatmentEffect,
    "vte": sktmle.TreatmentEffectVariance,
    "quantiles": sktmle.QuantileTreatmentEffect,
    "quantiles_on_treated": sktmle.QuantileEffectOnTreated,
}


def _published_design(design, n, seed):
    if design.startswith("kang_schafer"):
        return datasets.make_kang_schafer(n, random_state=seed)
    if design.startswith("levy"):
        return datasets.make_levy(n, design=design.removeprefix("levy_"), random_state=seed)
    if design == "gruber_3b":
        return datasets.make_gruber(n, simulation="3b", gamma=1, random_state=seed)
    return datasets.make_spend(n, 20, random_state=seed)


def draw(design, seed):
    n = (TUNING | HELD_OUT)[design][0]
    if hasattr(designs, design):
        return designs.draw(getattr(designs, design), n, seed)
    data = _published_design(design, n, seed)
    return data.X, data.T, data.Y


@cache
def truth(design, target):
    if hasattr(designs, design):
        return designs.truths(getattr(designs, design))[target]
    known = _published_design(design, 10, 0).truth
    if target.startswith("quantiles"):
        return known.quantile_effects(LEVELS, on_treated=target.endswith("treated"))
    return known.quantile_effects(0.5)[0] if target == "median" else getattr(known, target)


def ours(seed, design):
    """Targets of one family share their nuisances, which gives what separate fits would."""
    (X, T, Y), by_family = draw(design, seed), {}
    for target in (TUNING | HELD_OUT)[design][1]:
        true, estimator = truth(design, target), ESTIMATORS[target](random_state=seed)
        family = "density" if hasattr(estimator, "quantiles") else "mean"
        if family not in by_family:
            by_family[family] = cached_nuisances(estimator, X, T, Y)
        nuisances = by_family[family]
        if target.startswith("quantiles"):
            estimator.set_params(quantiles=LEVELS).fit_from_nuisances(nuisances, T, Y)
            yield from quartiles_and_band(estimator, T, Y, true, target)
        else:
            estimator.fit_from_nuisances(nuisances, T, Y)
            k = int(target == "vte")
            yield record(estimator, true, k, estimand=target) | coverage_without(estimator, true, k)


def quartiles_and_band(estimator, T, Y, true, target):
    suffix = target.removeprefix("quantiles").replace("_", " ")
    for level, name in {0.25: "lower quartile", 0.5: "median", 0.75: "upper quartile"}.items():
        k = LEVELS.searchsorted(level)
        yield record(estimator, true[k], k, estimand=name + suffix)
    estimator.set_params(quantiles=DECILES).fit_from_nuisances(estimator.nuisances_, T, Y)
    lower, upper = (estimator.conf_int(simultaneous=True) - true[np.isin(LEVELS, DECILES), None]).T
    # The band covers when its highest lower end and lowest upper end enclose the truth.
    row = {"estimate": np.nan, "truth": 0, "lower": lower.max(), "upper": upper.min()}
    yield {"estimand": "decile band" + suffix, **row}


def peer(seed, design, target, package):
    true = truth(design, target)
    if target == "quantiles":
        target, true = "median", true[LEVELS.searchsorted(0.5)]
    estimate, lower, upper = getattr(peers, package)(target, *draw(design, seed), seed)
    yield {"estimand": target, "estimate": estimate, "lower": lower, "upper": upper, "truth": true}


def record_peers(study, packages):
    """Run these packages again, and whatever the record lacks. Tuning is slow, so only the
    held-out designs get it."""
    supported = {"doubleml": ("ate", "mean", "median", "quantiles"), "cleverly": ("ate",)}
    recorded = pd.read_csv(PEERS, comment="#", index_col=KEYS).drop(
        packages, level=2, errors="ignore"
    )
    done = set(recorded.index.droplevel(1))
    cells = [
        {"design": design, "target": target, "package": package}
        for design, (_, targets) in (TUNING | HELD_OUT).items()
        for target in targets
        for package, able in (
            supported | {"doubleml_tuned": ("ate",) * (design in HELD_OUT)}
        ).items()
        if target in able and (design, package) not in done
    ]
    if cells:
        summary = pd.concat([recorded, summarise(study.run(peer, cells, REPLICATIONS), KEYS)])
        heading = PEERS.read_text().splitlines()[0]
        PEERS.write_text(f"{heading}\n{summary[recorded.columns].to_csv(float_format='%.4g')}")


def comparison(rows):
    mine = summarise(rows.assign(package="sktmle"), KEYS)
    mine.loc[mine["bias"].isna(), "width"] = np.nan
    theirs = pd.read_csv(PEERS, comment="#", index_col=KEYS)
    theirs = theirs[theirs.index.isin(rows["design"], level=0)]
    theirs["ratio"] = [
        summarise(rows[rows["seed"] < reps], KEYS[:2])["rmse"][key[:2]] / rmse
        for key, reps, rmse in theirs[["reps", "rmse"]].itertuples()
    ]
    both = pd.concat([mine, theirs])
    order = [k for key in mine.index for k, at in enumerate(both.index) if at[:2] == key[:2]]
    both = both.iloc[order]
    return with_errors(both, MEASURES).assign(
        reps=both["reps"].astype(int), ratio=both["ratio"].round(2)
    )


def remainder_table(rows):
    """The designs in which the allowance for the remainder widens most fits by over 5%."""
    rows = rows.assign(covered=(rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]))
    columns = ["remainder applies", "covered", "without remainder"]
    means = rows.groupby(KEYS[:2], sort=False)[columns].mean()
    table = means.loc[means["remainder applies"] > 0.5, columns[1:]].round(3)
    return table.set_axis(["coverage with", "coverage without"], axis=1)


def canary():
    return [row for design in TUNING | HELD_OUT for row in ours(0, design)]


def main():
    flag = {"nargs": "*", "help": "record the peers' missing results, and run those named again"}
    fewer = {"type": int, "help": "replications of the designs used in tuning"}
    study = Study("panel", __doc__, arguments={"--peers": flag, "--tuning-reps": fewer})
    if study.options.peers is not None:
        record_peers(study, study.options.peers)
    study.add(
        "Every package meets the same sequence of draws, and `reps` says how many. `ratio` is "
        "sktmle's RMSE over the peer's. Where sktmle has fewer draws, the ratio carries their "
        "Monte Carlo error in full. The peers use 5 folds. `doubleml` and "
        f"`cleverly` use LightGBM with `{peers.BOOSTING}` for both models. `doubleml_tuned` stops "
        f"each booster early on a fifth of its rows, with `{peers.STOPPED}` and the better of 4 "
        "and 16 leaves. DoubleML keeps its own clipping, at 0.01. cleverly "
        "keeps its own automatic propensity bound, and is given the outcome's observed range "
        "widened by a tenth on each side. Their results are kept in `benchmarks/recorded`, and "
        "`--peers NAME` runs one again. The designs and sizes are in `benchmarks/panel.py`, "
        "`benchmarks/designs.py` and `sktmle.datasets`."
    )
    everything = []
    for title, panel in {"Designs used in tuning": TUNING, "Held-out designs": HELD_OUT}.items():
        given = study.options.tuning_reps if panel is TUNING else None
        counts = {design: given or CLOSE_CALLS.get(design, REPLICATIONS) for design in panel}
        rows = pd.concat([study.run(ours, [{"design": d}], n) for d, n in counts.items()])
        study.add(f"## {title}", comparison(rows))
        everything.append(rows)
    study.add(
        "## The allowance for the remainder\n\nThese are the designs in which it widens most "
        "intervals by over 5%.",
        remainder_table(pd.concat(everything)),
    )
    study.finish()


if __name__ == "__main__":
    main()
