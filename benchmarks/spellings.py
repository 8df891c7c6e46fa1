"""A search for confounders that are in X, and are lost on the way in."""

import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

import sktmle
from benchmarks.disguises import Case, name_of
from benchmarks.study import Study
from sktmle.analysis import Outcomes
from sktmle.checks import RawColumns
from sktmle.checks._groupings import Groupings
from sktmle.inputs import TableEncoder

CASES, HEALTHY, DEFAULT_CASES = 500, 300, 60
FIRST = 10_000  # the lower seeds guided the design of the reader and the check
READING = [(Outcomes, "audit"), (RawColumns, "messages")]
READING += [(TableEncoder, name) for name in ("fit_sample", "transform", "hidden_levels")]
READING += [(TableEncoder, name) for name in ("with_levels", "many_levels")]


def one_case(seed, confounds=True, preset="fast", **options):
    case = Case.draw(seed, confounds, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effect = sktmle.AverageTreatmentEffect(preset, preset, random_state=seed)
        effect.fit(case.X, case.T, case.Y)
    said = [str(one.message) for one in caught if one.category is sktmle.DataWarning]
    yield {
        "family": case.family,
        "spelling": case.spelling,
        "errors": float((effect.estimate_[0] - 1) / effect.stderr_[0]),
        "named": any("'raw'" in text for text in said),
        "after the fit": any("still predicts" in text for text in said),
        "identifier": any("identifier" in text for text in said),
        "warned": bool(said),
    }


def table(kind, n, rng):
    """Ten columns of numbers, or five of numbers and five as a raw export has them."""
    X = pd.DataFrame(rng.normal(size=(n, 10 if kind == "numbers" else 5))).add_prefix("x")
    if kind == "numbers":
        return X
    return X.assign(
        age=rng.integers(18, 90, n),
        country=[name_of(k) for k in range(30)] * (n // 30) + ["other"] * (n % 30),
        seen=(pd.Timestamp("2024") + pd.to_timedelta(rng.integers(3e7, size=n), "s")).astype(str),
        price=[f"${v:,.2f}" for v in rng.lognormal(5, 1, n)],
        pressure=[f"{a}/{b}" for a, b in rng.integers([90, 50], [180, 110], (n, 2))],
    )


def share_of_time(seed, kind, rows):
    """The part of a default fit that goes to reading X and checking it."""
    X, spent, depth = table(kind, rows, rng := np.random.default_rng(seed)), [0.0], [0]
    T = rng.random(rows) < expit(X["x0"] / 2)
    Y = T + np.sin(X["x0"]) + X["x1"] * X["x2"] + rng.normal(size=rows)

    def timed(function):
        def call(*arguments):
            start, depth[0] = time.process_time(), depth[0] + 1
            found = function(*arguments)
            depth[0] -= 1
            spent[0] += 0 if depth[0] else time.process_time() - start
            return found

        return call

    with ExitStack() as stack:
        for owner, name in READING:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        start = time.process_time()
        sktmle.AverageTreatmentEffect(random_state=seed).fit(X, T, Y)
    yield {"share": spent[0] / (time.process_time() - start)}


def growth(seed):
    """How much longer ten times the rows take to read and group, and ten times the text."""

    def seconds(X):
        start = time.process_time()
        TableEncoder(level_codes=True).fit_transform(X)
        for name in X:
            Groupings.of(X[name])
        return time.process_time() - start

    rng, words = np.random.default_rng(seed), [*map(name_of, range(500)), "12", "3.5", "may"]
    rows = [seconds(table("raw", n, rng)) for n in (10_000, 100_000)]
    notes = ([" ".join(rng.choice(words, k)) for _ in range(500)] for k in (300, 3000))
    text = [seconds(pd.DataFrame({"note": column})) for column in notes]
    yield {"rows": rows[1] / rows[0], "text": text[1] / text[0]}


def canary():
    return [row for seed in range(6) for row in one_case(seed, sizes=[500])]


def counts(fits):
    is_wrong = fits["errors"].abs() > 3
    found = {
        "cases": len(fits),
        "covered": (fits["errors"].abs() < 1.96).sum(),
        "named in a warning": fits["named"].sum(),
        "off by 3 errors": is_wrong.sum(),
        "off and silent": (is_wrong & ~fits["named"]).sum(),
    }
    return pd.Series(found)


def main():
    study = Study("spellings", __doc__, simulated=False)
    first = FIRST + study.options.first_seed

    def run(cell, start, count):
        seeds = range(first + start, first + start + (study.options.reps or count))
        return study.run(one_case, [cell], seeds=seeds)

    fast = run({"preset": "fast"}, 0, CASES)
    fits = pd.concat([fast, run({"preset": "default"}, CASES, DEFAULT_CASES)])
    by_family = fits.groupby(["preset", "family"], sort=False).apply(counts)
    by_family.loc[("both", "all"), :] = counts(fits)
    study.add(
        "`benchmarks/disguises.py` hides a confounder in one column: an amount, a moment whose "
        "trend or calendar matters, a label, or a word among amounts. It then draws a spelling, a "
        "dtype, the number of rows and the strength of the confounding. Most of the spellings, "
        "such as Roman numerals, hexadecimal and file names, have no parser in the package. A case "
        "is silent if no `DataWarning` names the column. By chance alone, 0.3% of cases are off by "
        "three standard errors.",
        by_family.astype(int),
    )
    silent = fits[(fits["errors"].abs() > 3) & ~fits["named"]]
    study.add(
        "## The cases that are both wrong and silent",
        silent[["seed", "preset", "spelling", "errors"]].round(1),
    )
    healthy = run({"confounds": False}, 0, HEALTHY)
    rest = healthy[~healthy["identifier"]]
    study.add(
        f"## False alarms\n\nIn {len(healthy)} further tables the column acts on only one of T and "
        f"Y, or on neither. The check after the fit warns in {healthy['after the fit'].mean():.1%} "
        f"of them. In {healthy['identifier'].mean():.1%}, the column is an identifier or free "
        "text, such as a mail address, and a warning says so. Of the other tables, "
        f"{rest['warned'].mean():.1%} get any `DataWarning`."
    )
    cells = [{"kind": k, "rows": n} for k in ("numbers", "raw") for n in (2000, 20_000, 100_000)]
    shares = study.run(share_of_time, cells, seeds=[0], timed=True)
    ratios = study.run(growth, [{}], seeds=range(3), timed=True).median()
    study.add(
        "## Time\n\nThe share of a default fit's processor time that goes to reading and checking "
        "ten columns. Five of those in a raw table are ages, countries, and timestamps, prices and "
        f"blood pressures as text. Ten times the rows take {ratios['rows']:.1f} times as long to "
        f"read and group, and cells that are ten times as long take {ratios['text']:.1f} times.",
        shares.pivot(index="kind", columns="rows", values="share").round(3),
    )
    study.finish()


if __name__ == "__main__":
    main()
