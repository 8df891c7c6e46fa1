"""Doses and instruments: the coverage of each target, and a shift's error beside cleverly's."""

import numpy as np
import pandas as pd

import sktmle
from benchmarks import peers
from benchmarks.dose_worlds import QUARTILES, Dosing, Offers
from benchmarks.harness import record, summarise, with_errors
from benchmarks.study import Study

DOSES = {"skewed": Dosing(dose="skewed"), "heaped": Dosing(dose="heaped", shift=1.0)}
MEASURES = ["bias", "rmse", "coverage", "width"]
OFFERS = {"half comply": Offers(), "2% comply": Offers(complying=0.02, always=0.0)}


def shift(seed, design):
    setting = DOSES[design]
    data = setting.sample(np.random.default_rng(seed))[0]
    fitted = setting.estimator("mean", random_state=seed).fit(*data)
    yield record(fitted, *setting.truth("mean"), target="mean")


def peer(seed, design):
    setting = DOSES[design]
    data = setting.sample(np.random.default_rng(seed))[0]
    found = *peers.cleverly_shift(*data, setting.shift, seed), *setting.truth("mean")
    row = dict(zip(["estimate", "lower", "upper", "truth"], found, strict=True))
    yield row | {"target": "mean, by cleverly"}


def quartiles(seed, design):
    setting = DOSES[design]
    data = setting.sample(np.random.default_rng(seed))[0]
    fitted = setting.estimator("quantile", random_state=seed).fit(*data)
    for k, truth in enumerate(setting.truth("quantile")):
        yield record(fitted, truth, k, target=f"{QUARTILES[k]} quantile")


def curve(seed, design):
    setting = DOSES[design]
    data = setting.sample(np.random.default_rng(seed))[0]
    fitted = sktmle.DoseResponse(random_state=seed).fit(*data)
    truth, (lower, upper) = np.interp(fitted.doses_, *setting.curve()), fitted.conf_int().T
    yield {
        "band": setting.band_covers(fitted),
        "single doses": np.mean((lower <= truth) & (truth <= upper)),
    }


def compliers(seed, design):
    setting = OFFERS[design]
    data, options, _ = setting.sample(np.random.default_rng(seed))
    fitted = sktmle.ComplierEffect(random_state=seed).fit(*data, **options)
    [[lower, upper]], [truth] = fitted.conf_int(), setting.truth("compliers")
    yield {
        "coverage": lower <= truth <= upper,
        "Wald's coverage": abs(fitted.estimate_[0] - truth) < 1.96 * fitted.stderr_[0],
        "unbounded": np.isinf(upper),
    }


def canary():
    return [
        *shift(0, "skewed"),
        *quartiles(0, "heaped"),
        *curve(0, "skewed"),
        *compliers(0, "half comply"),
    ]


def main():
    study = Study("doses", __doc__)
    cells = [{"design": name} for name in DOSES]
    parts = [study.run(function, cells, 200) for function in (shift, quartiles)]
    both = [study.run(function, cells[:1], 200) for function in (shift, peer)]
    summary = summarise(pd.concat(parts), ["design", "target"]).sort_index(
        level=0, sort_remaining=False
    )
    study.add(
        f"Each design has {parts[0]['seed'].nunique()} samples of 1,000 rows, with a bend and a "
        "product in every model. The learners are the defaults. `benchmarks/dose_worlds.py` has "
        "the details.\n\n## Shifts\n\nThe skewed dose is lognormal, and is raised by 0.5. Four "
        "fifths of the heaped one is whole numbers, and it is raised by 1.",
        with_errors(summary, MEASURES),
    )
    study.add(
        "cleverly has [the panel's LightGBM](panel.md) for both models, and the same samples. It "
        "refuses heaps that are not declared to it, and so is not run on the heaped dose.",
        with_errors(summarise(pd.concat(both), ["design", "target"]).sort_index(), MEASURES),
    )
    study.add(
        "## The curve\n\nThe share of samples in which the band holds the true curve, which is "
        "not smoothed, and the mean coverage at its single doses.",
        study.run(curve, cells, 200).drop(columns="seed").groupby("design").mean().round(3),
    )
    rows = study.run(compliers, [{"design": name} for name in OFFERS], 200)
    study.add(
        "## Compliers\n\nIn the first design a tenth of the rows take T with no offer, and in the "
        "second none do. The last column is the share of intervals that have no bounds.",
        rows.drop(columns="seed").groupby("design", sort=False).mean().round(3),
    )
    study.finish()


if __name__ == "__main__":
    main()
