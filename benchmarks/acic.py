"""Median effects in the 77 settings of the ACIC 2016 competition.

The data are not ours to ship. ``--acic`` names a folder with the covariates (x.csv.gz), T and Y as
settings by rows (draws.npz), and the columns median_on_treated and sd_y (truth.csv).
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import record
from benchmarks.study import Study, cached_nuisances
from sktmle import QuantileEffectOnTreated, QuantileTreatmentEffect

DATA_OPTION = {"--acic": {"type": Path, "required": True}}


def load(folder, setting):
    """X, T, Y and the row of true values."""
    folder = Path(folder)
    draws, truth = np.load(folder / "draws.npz"), pd.read_csv(folder / "truth.csv").iloc[setting]
    return pd.read_csv(folder / "x.csv.gz"), draws["T"][setting], draws["Y"][setting], truth


def medians(setting, folder):
    X, T, Y, truth = load(folder, setting)
    default = QuantileTreatmentEffect(random_state=0)
    nuisances = cached_nuisances(default, X, T, Y)
    default.fit_from_nuisances(nuisances, T, Y)
    aipw = QuantileTreatmentEffect(method="aipw").fit_from_nuisances(nuisances, T, Y)
    # The allowances would flatter this comparison, so it uses the plain standard error.
    gap = abs(default.estimate_ - aipw.estimate_).item() / aipw.stderr_steps_["influence"].item()
    treated = QuantileEffectOnTreated().fit_from_nuisances(nuisances, T, Y)
    yield record(treated, truth["median_on_treated"], gap=gap, sd=truth["sd_y"])


def canary(acic):
    return medians(0, acic)


def main():
    study = Study("acic", __doc__, False, DATA_OPTION)
    rows = study.run(medians, [{"folder": str(study.options.acic)}], 77)
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    errors, widths = rows["estimate"] - rows["truth"], rows["upper"] - rows["lower"]
    near = np.sum(rows["gap"] < 2)
    results = {
        "On the treated: intervals that cover": f"{covered.sum()} of {len(rows)}",
        "On the treated: RMSE over sd(Y)": f"{np.sqrt(np.mean((errors / rows['sd']) ** 2)):.4f}",
        "On the treated: median width over sd(Y)": f"{np.median(widths / rows['sd']):.3f}",
        "On everyone: within two standard errors of AIPW": f"{near} of {len(rows)}",
        "On everyone: the largest gap, in standard errors": f"{rows['gap'].max():.2f}",
    }
    study.add(
        "It also needs `--acic FOLDER`. The data are one replication of each setting of Dorie, "
        "Hill, Shalit, Scott and Cervone (2019), with 4,802 rows and the default learners. The "
        "true values are those of the sample, so an interval for the population's effect should "
        "cover them more often than 95%. In many settings some rows can never be treated, so the "
        "effect on everyone is only compared with AIPW on the same fits, in AIPW's standard "
        "errors before any allowance.",
        pd.Series(results, name="result").rename_axis("median effect").to_frame(),
    )
    study.finish()


if __name__ == "__main__":
    main()
