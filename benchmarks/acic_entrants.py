"""The default effect on the treated, among the entrants of the ACIC 2016 competition.

The data are not ours to ship. ``--acic`` names a folder with the covariates (x.csv.gz), T and Y as
settings by rows (draws.npz), the columns att, oracle and sd_y (truth.csv), and each method's
estimate, lower and upper for each setting (entrants.csv).
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.acic import DATA_OPTION, load
from benchmarks.harness import record
from benchmarks.study import Study, cached_nuisances
from sktmle import AverageEffectOnTreated


def on_treated(setting, folder):
    X, T, Y, truth = load(folder, setting)
    default = AverageEffectOnTreated(random_state=0)
    nuisances = cached_nuisances(default, X, T, Y)
    yield record(default.fit_from_nuisances(nuisances, T, Y), truth["att"])


def canary(acic):
    return [row for setting in (0, 40) for row in on_treated(setting, acic)]


def main():
    study = Study("acic_entrants", __doc__, False, DATA_OPTION)
    folder = Path(study.options.acic)
    ours = study.run(on_treated, [{"folder": str(folder)}], 77)
    ours = ours.assign(method="**sktmle**", setting=ours["seed"] + 1)
    truth = pd.read_csv(folder / "truth.csv")
    oracle = truth[["setting"]].assign(method="*oracle*", estimate=truth["oracle"])
    rows = pd.concat([ours, oracle, pd.read_csv(folder / "entrants.csv")])
    rows = rows[rows["setting"].isin(ours["setting"])].merge(truth, on="setting")
    errors = (rows["estimate"] - rows["att"]) / rows["sd_y"]
    covered = (rows["lower"] <= rows["att"]) & (rows["att"] <= rows["upper"])
    by_method = rows.assign(
        bias=errors,
        rmse=errors**2,
        coverage=covered.astype(float).where(rows["lower"].notna()),
        width=(rows["upper"] - rows["lower"]) / rows["sd_y"],
    ).groupby("method")
    table = by_method[["rmse", "bias", "coverage", "width"]].mean()
    table = table.assign(rmse=np.sqrt(table["rmse"])).sort_values("rmse")
    study.add(
        "It also needs `--acic FOLDER`. The data are one replication of each of the 77 settings of "
        "Dorie, Hill, Shalit, Scott and Cervone (2019), with the entrants' published results on "
        "them. Errors and widths are divided by the outcome's standard deviation. The oracle is "
        "AIPW with the true models. The truth is the sample's effect, and so are most entrants' "
        "intervals. Ours are for the population's effect, so they are wider, and should cover more "
        "often than 95%. The entrants worked blind, and we did not: we looked at these data while "
        "building the learners.",
        table.round({"rmse": 4, "bias": 4, "coverage": 2, "width": 3}),
    )
    study.finish()


if __name__ == "__main__":
    main()
