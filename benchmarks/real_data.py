"""Hillstrom's trial and who responds in it, and bounds for the 401(k) data."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sktmle
from benchmarks.study import Study
from sktmle.heterogeneity import linear_projection, sorted_effects
from sktmle.sensitivity import odds_bounds, omitted_variable_bounds

HOUSEHOLD = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


def hillstrom(folder):
    data, metrics = pd.read_csv(folder / "hillstrom.csv.gz"), ["visit", "conversion", "spend"]
    X, chances = data.drop(columns=["segment", *metrics]), dict.fromkeys(data["segment"], 1 / 3)
    options = {"control_label": "No E-Mail", "ratios": {"spend per visit": ("spend", "visit")}}
    effect = sktmle.AverageTreatmentEffect(chances, "linear", random_state=0, **options)
    yield (
        "## Both e-mails, in one fit\n\nThe data are Kevin Hillstrom's MineThatData trial of 2008, "
        'with 64,000 customers. The preset is `"linear"`, and the p-values step down.',
        effect.fit(X, data["segment"], data[metrics]).summary(adjust="stepdown"),
    )
    data = data.query("segment != 'Mens E-Mail'")
    X = X.loc[data.index]
    effect = sktmle.AverageTreatmentEffect(0.5, "fast", random_state=0)
    effect.fit(X, data["segment"] == "Womens E-Mail", data["visit"])
    yield (
        '## The women\'s e-mail\n\nThe learner is now `"fast"`. This is the effect on visits, by '
        "whether the customer had bought women's goods.",
        effect.subgroups(X["womens"]).summary(),
    )
    projection = linear_projection(effect, X[["womens", "mens", "recency", "newbie"]])
    yield ("This is its linear projection on four columns.", projection.summary())
    yield ("These groups are sorted by a learned score.", sorted_effects(effect, X=X).summary())


def pensions(folder):
    data = pd.read_csv(folder / "sipp1991.csv.gz")
    arguments = data[HOUSEHOLD], data["e401"], data["net_tfa"]
    mean = sktmle.AverageTreatmentEffect(random_state=0).fit(*arguments)
    yield (
        "## The offer of a 401(k) plan\n\nThe data are from the 1991 Survey of Income and Program "
        "Participation, and the learners are the defaults. These are the bounds on the mean "
        "effect on net assets, in dollars, if both shares are 3%.",
        pd.DataFrame(omitted_variable_bounds(mean, 0.03, 0.03)),
    )
    deciles = sktmle.QuantileTreatmentEffect(quantiles=np.arange(1, 10) / 10, random_state=0)
    for name, effect in {"mean": mean, "deciles": deciles.fit(*arguments)}.items():
        bounds = pd.DataFrame(odds_bounds(effect, 1.25))
        yield (f"These are the odds bounds for the {name}.", bounds)


def canary(data):
    for _, table in [*hillstrom(data), *pensions(data)]:
        yield table.to_numpy().tolist()


def main():
    study = Study("real_data", __doc__, False, {"--data": {"type": Path, "required": True}})
    study.add("It also needs `--data FOLDER`, with `hillstrom.csv.gz` and `sipp1991.csv.gz`.")
    with warnings.catch_warnings(record=True) as caught:
        for text, table in [*hillstrom(study.options.data), *pensions(study.options.data)]:
            study.add(text, table)
    for warning in caught:
        study.add(f"A warning was given: {warning.message}")
    study.finish()


if __name__ == "__main__":
    main()
