"""The default average effect on other people's benchmarks, beside OLS and DoubleML.

The data are not ours to ship. ``--outside`` names a folder with a folder for each benchmark. Each
holds truth.csv (a row for each draw), columns.csv (names, and which are categories), draws.npz
(``X/<pool>``, ``<name>/T``, ``<name>/Y`` and perhaps ``<name>/rows``), and any published figures.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.study import Study
from sktmle import AverageTreatmentEffect

# Each with the number of draws of a process that are used.
BENCHMARKS = {
    "acic2019_low": 20,
    "acic2019_high": 3,
    "acic2017": 2,
    "realcause": 20,
    "rct_rejection": 8,
}
SOURCES = """\
- `acic2019_low` and `acic2019_high` are processes of the 2019 ACIC data challenge (Gruber, \
Lefebvre, Schuster and others), with 500 to 2,000 rows. The first rests on UCI tables.
- `acic2017` is from Hahn, Dorie and Murray (2019). Its X is fixed, so intervals should over-cover.
- `realcause` is the LaLonde PSID model of Neal, Huang and Raghupathi (2020), in which two thirds \
of the rows can hardly be treated.
- `rct_rejection` is a trial that Keith and others (2023) thinned to confound it, with 2,000 \
columns of words. Its draws share their rows, so intervals should over-cover."""


def load(folder, position):
    """X, T, Y and the row of true values."""
    truth = pd.read_csv(folder / "truth.csv").iloc[position]
    about = pd.read_csv(folder / "columns.csv", keep_default_na=False)
    about, name = about[about["pool"] == truth["pool"]], truth["name"]
    with np.load(folder / "draws.npz") as data:
        rows = data.get(f"{name}/rows", slice(None))
        X = pd.DataFrame(data[f"X/{truth['pool']}"][rows].astype(float))
        T, Y = data[f"{name}/T"].astype(int), data[f"{name}/Y"].astype(float)
    X = X.set_axis(list(about["column"]) or [f"V{j + 1}" for j in X], axis=1)
    kinds = dict.fromkeys(about["column"][about["categorical"] == 1], "category")
    return X.astype(dict.fromkeys(kinds, int)).astype(kinds), T, Y, truth


def ols(X, T, Y):
    """With the sandwich standard error HC1."""
    design = np.c_[T, np.ones(len(T)), pd.get_dummies(X).astype(float)]
    if (free := len(T) - np.linalg.matrix_rank(design)) < len(T) / 2:
        return np.nan, np.nan, np.nan
    inverse = np.linalg.pinv(design)
    error = np.linalg.norm(inverse[0] * (Y - design @ (inverse @ Y))) * np.sqrt(len(T) / free)
    return inverse[0] @ Y + error * np.array([0, -1.96, 1.96])


def default(X, T, Y):
    effect = AverageTreatmentEffect(random_state=0).fit(X, T, Y)
    return effect.estimate_[0], *effect.conf_int()[0]


METHODS = {"sktmle": default, "OLS": ols, "DoubleML": lambda *data: peers.doubleml("ate", *data, 0)}


def one_draw(position, benchmark, folder):
    X, T, Y, truth = load(Path(folder) / benchmark, position)
    about = {
        "name": truth["name"],
        "process": truth["process"],
        "truth": truth["ate"],
        "sd": Y.std(),
    }
    for method, function in METHODS.items():
        start = time.process_time()
        found = dict(zip(["estimate", "lower", "upper"], function(X, T, Y), strict=True))
        yield about | found | {"method": method, "seconds": time.process_time() - start}


def measures(rows):
    error, width = rows["estimate"] - rows["truth"], (rows["upper"] - rows["lower"]) / rows["sd"]
    return pd.Series(
        {
            "draws": len(rows),
            "RMSE": np.sqrt(np.mean((error / rows["sd"]) ** 2)),
            "coverage": rows["truth"].between(rows["lower"], rows["upper"]).mean(),
            "median width": width.median(),
            "widest over narrowest": width.max() / width.min(),
        }
    )


def published(folder, rows):
    """Others' own figures, each beside ours on the same scale."""
    ours = rows[rows["method"] == "sktmle"].assign(error=lambda r: r["estimate"] - r["truth"])
    high = pd.read_csv(folder / "acic2019_high" / "published_draws.csv")
    high = high.merge(ours[["name", "truth", "sd"]]).groupby("method").apply(measures)["RMSE"]
    real = pd.read_csv(folder / "realcause" / "published.csv")["rmse"].dropna()
    words = pd.read_csv(folder / "rct_rejection" / "published.csv").set_index("method")
    own = dict(list(ours.groupby("benchmark")))
    lines = {
        "acic2019_high: RMSE of DoubleML's variants on these draws (Bach and others 2024)": (
            measures(own["acic2019_high"])["RMSE"],
            high,
        ),
        "realcause: RMSE in dollars of its authors' estimators, on their own draws": (
            np.sqrt(np.mean(own["realcause"]["error"] ** 2)).round(),
            real.round(),
        ),
        "rct_rejection: mean relative error of its authors' estimators, over 100 draws": (
            np.mean(own["rct_rejection"]["error"].abs() / own["rct_rejection"]["truth"]),
            words["mean_relative_abs_error"].drop("backdoor_true_C"),
        ),
    }
    table = [
        (name, mine, len(theirs), theirs.min(), theirs.median(), (theirs < mine).sum())
        for name, (mine, theirs) in lines.items()
    ]
    columns = ["measure", "sktmle", "others", "their best", "their median", "better than ours"]
    return pd.DataFrame(table, columns=columns).round(3)


def canary(outside):
    return [default(*load(outside / name, 0)[:3]) for name in ("acic2019_low", "realcause")]


def main():
    study = Study("outside", __doc__, False, {"--outside": {"type": Path, "required": True}})
    folder, parts = study.options.outside, []
    for name, count in BENCHMARKS.items():
        draws = pd.read_csv(folder / name / "truth.csv")["draw"]
        positions = np.flatnonzero(draws <= (study.options.reps or count)).tolist()
        parts.append(
            study.run(one_draw, [{"benchmark": name, "folder": str(folder)}], seeds=positions)
        )
    rows = pd.concat(parts).dropna(subset="estimate")
    groups = rows.groupby(["benchmark", "method"], sort=False)
    seconds = groups["seconds"].mean()
    study.add(
        "It also needs `--outside FOLDER`. Errors and widths are over the standard deviation of Y. "
        "OLS is least squares on T and X, and is left out where there are too many columns. "
        "DoubleML is AIPW with [the panel's LightGBM](panel.md), and times are over its time. We "
        "looked at `acic2019_low`, `realcause` and one draw of `rct_rejection` while building the "
        f"presets, so expect somewhat larger errors on other data.\n\n{SOURCES}",
        groups.apply(measures)
        .round(3)
        .assign(time=seconds.div(seconds.xs("DoubleML", level=1), level=0).round(1)),
    )
    low = rows[rows["benchmark"] == "acic2019_low"].groupby(["process", "method"], sort=False)
    study.add(
        "## RMSE in each process of `acic2019_low`", low.apply(measures)["RMSE"].unstack().round(3)
    )
    study.add("## Published figures", published(folder, rows))
    study.finish()


if __name__ == "__main__":
    main()
