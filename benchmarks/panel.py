"""The default estimators on a broad panel, beside DoubleML and cleverly."""

from functools import cache

import numpy as np
import pandas as pd

import sktmle
from benchmarks import designs, peers
from benchmarks.harness import Study, record, summarise, with_errors
from sktmle import datasets

DECILES = np.arange(1, 10) / 10
LEVELS = np.union1d(DECILES, [0.25, 0.75])
BOTH = ["ate", "median"]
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
}
HELD_OUT = {
    "gruber_3b": (500, ["ate"]),
    "dense": (1000, ["ate"]),
    "trial": (400, BOTH),
    "radial": (600, ["ate"]),
    "counts": (1500, ["ate"]),
    "rules": (1000, ["ate"]),
    "ratios": (800, ["ate"]),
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
    (X, T, Y), shared = draw(design, seed), {}
    for target in (TUNING | HELD_OUT)[design][1]:
        true, estimator = truth(design, target), ESTIMATORS[target](random_state=seed)
        family = hasattr(estimator, "quantiles")
        if target.startswith("quantiles"):
            estimator.set_params(quantiles=LEVELS)
        if family in shared:
            estimator.fit_from_nuisances(shared[family], T, Y)
        else:
            shared[family] = estimator.fit(X, T, Y).nuisances_
        if target.startswith("quantiles"):
            yield from quartiles_and_band(estimator, T, Y, true, target)
        else:
            yield record(estimator, true, int(target == "vte"), estimand=target)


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


def run_peers(study, panel):
    supported = {"doubleml": ("ate", "mean", "median", "quantiles"), "cleverly": ("ate",)}
    return [
        study.run(peer, [{"design": design, "target": target, "package": package}], REPLICATIONS)
        for design, (_, targets) in panel.items()
        for target in targets
        for package in supported
        if target in supported[package]
    ]


def comparison(rows):
    keys = ["design", "estimand"]
    rows = rows.iloc[np.argsort(rows.groupby(keys, sort=False).ngroup().to_numpy(), kind="stable")]
    summary = summarise(rows, [*keys, "package"])
    summary.loc[summary["bias"].isna(), "width"] = np.nan
    table = with_errors(summary, ["bias", "rmse", "coverage", "width"])
    squared = rows.assign(squared=(rows["estimate"] - rows["truth"]) ** 2)
    mine = squared["package"] == "sktmle"
    paired = squared[~mine].merge(squared[mine], on=[*keys, "seed"], suffixes=("", "_ours"))
    means = paired.groupby([*keys, "package"])[["squared", "squared_ours"]].mean()
    return table.assign(ratio=np.sqrt(means["squared_ours"] / means["squared"]).round(2))


def main():
    study = Study("panel", __doc__)
    study.add(
        f"{REPLICATIONS} replications; sktmle has "
        + " and ".join(f"{count:,} on `{design}`" for design, count in CLOSE_CALLS.items())
        + ". `ratio` is "
        "sktmle's RMSE over the peer's on the same draws. Both peers use 5 folds and LightGBM with "
        f"`{peers.BOOSTING}` for both models. DoubleML keeps its own clipping, at 0.01. cleverly "
        "keeps its own automatic propensity bound, and is given the outcome's observed range "
        "widened by a tenth on each side. The designs and sizes are in `benchmarks/panel.py`, "
        "`benchmarks/designs.py` and `sktmle.datasets`."
    )
    for title, panel in {"Designs used in tuning": TUNING, "Held-out designs": HELD_OUT}.items():
        mine = pd.concat(
            [study.run(ours, [{"design": d}], CLOSE_CALLS.get(d, REPLICATIONS)) for d in panel]
        )
        study.add(
            f"## {title}",
            comparison(pd.concat([mine.assign(package="sktmle"), *run_peers(study, panel)])),
        )
    study.finish()


if __name__ == "__main__":
    main()
