"""A search for settings in which the intervals cover too seldom."""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import binom
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from benchmarks.harness import coverage_without
from benchmarks.study import Study
from benchmarks.worlds import QUANTILES, Setting

SETTINGS = 300
FLOOR = 0.90
DRAWN = (
    "`benchmarks/worlds.py` draws {count} settings at random, over the target, the size, the share "
    "treated, the overlap, the kind of outcome, the level, weights, clusters and missing outcomes. "
)
METHOD = (
    "The nuisances are the true ones, or cross-fitted linear and logistic regressions, which are "
    "wrong for most outcomes. The two stages have 60 and 400 samples of a setting, or 20 and 150 "
    "if it has over 20,000 rows."
)
REFUSALS = "at least 2", "only one value", "under 2 outcomes", "not a value of T", "each level of T"
REFUSALS += "has no events", "was followed past"
ESTIMATORS = {
    "ate": sktmle.AverageTreatmentEffect,
    "ratio": sktmle.AverageTreatmentEffect,
    "att": sktmle.AverageEffectOnTreated,
    "missing mean": sktmle.MissingOutcomeMean,
    "vte": sktmle.TreatmentEffectVariance,
    "qte": sktmle.QuantileTreatmentEffect,
    "qtt": sktmle.QuantileEffectOnTreated,
    "missing quantile": sktmle.MissingOutcomeQuantile,
}


def estimator_for(setting, seed, preset=None):
    logistic = LogisticRegression(C=100, solver="newton-cholesky")
    outcome = logistic if setting.outcome in ("binary", "rare") else LinearRegression()
    options = {"contrast": "ratio"} if setting.target == "ratio" else {}
    if setting.target in QUANTILES:
        scale = None if setting.outcome == "normal" else "normal_scores"
        outcome = sktmle.LocationScaleDensity(outcome, outcome_transform=scale)
        options["quantiles"] = setting.level
    if setting.missing:
        options["missingness_learner"] = preset or logistic
    propensity = setting.share if setting.randomised_clusters else preset or logistic
    options |= {} if preset else {"cv": 3}
    return ESTIMATORS[setting.target](propensity, preset or outcome, random_state=seed, **options)


def judge(setting, fitted, X):
    k = int(setting.target == "vte")
    lower, upper = fitted.conf_int()[k]
    covered = lower - 1e-9 <= setting.truth <= upper + 1e-9
    return {"covered": covered, **coverage_without(fitted, setting.truth, k)}


def one_fit(setting, seed, estimator_for, judge):
    """What a user would see of one sample. A refusal to fit it counts as a warning."""
    (X, T, Y), options, nuisances = setting.sample(np.random.default_rng(seed))
    fitted = estimator_for(setting, seed[-1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if setting.fitted:
                fitted.fit(X, T, Y, **options)
            else:
                fitted.fit_from_nuisances(nuisances, T, Y, **options)
            found = judge(setting, fitted, X)
        except ValueError as error:
            if not any(words in str(error) for words in REFUSALS):
                raise
            return {"warned": True}
    found["warned"] = any(issubclass(w.category, sktmle.SktmleWarning) for w in caught)
    found["alarmed"] = np.nan
    if setting.is_healthy:
        found["alarmed"] = found["warned"] or bool(fitted.diagnostics(X).concerns)
    return found


def rates(setting, number, stage, *steps, draws=None):
    """A setting's rates. The second stage has new draws, and more of them."""
    draws = (draws or ((60, 400) if setting.n <= 20_000 else (20, 150)))[stage]
    fits = pd.DataFrame([one_fit(setting, [number, stage, draw], *steps) for draw in range(draws)])
    return {"draws": fits.get("covered", fits[:0]).count(), **fits.astype(float).mean()}


def cell(number, stage):
    yield rates(Setting.draw(number), number, stage, estimator_for, judge)


def search(study, cell, draw, count, targets, method=METHOD, least=0.92, drawn=None):
    """Report the worst of so many settings, and return the first stage's rates."""
    first = study.run(cell, [{"stage": 0}], count).set_index("seed")
    suspects = first.index[(first["covered"] < least) & (first["warned"] <= 0.6)]
    second = study.run(cell, [{"stage": 1}], seeds=suspects.tolist())
    second = second.set_index("seed") if len(suspects) else first[:0]
    settings = pd.Series([draw(number) for number in first.index], first.index)
    quiet = second[second["warned"] <= 0.5].sort_values("covered")
    chance = binom.cdf((quiet["covered"] * quiet["draws"]).round(), quiet["draws"], FLOOR)
    study.add(
        f"{(drawn or DRAWN + method).format(count=len(first))} The {len(second)} that covered "
        f"under {least:.2f}, and warned in at most 60% of fits, then get a second stage of new "
        "samples."
    )

    def listing(cells):
        error = np.sqrt(cells["covered"] * (1 - cells["covered"]) / cells["draws"])
        table = {
            "setting": settings[cells.index].map(str),
            "coverage": cells["covered"].round(3),
            "Monte Carlo error": error.round(3),
            "fits that warn": cells["warned"].round(2),
        }
        return pd.DataFrame(table).rename_axis("number")

    study.add(
        "## The worst settings in which most fits do not warn\n\nThese figures are from the new "
        f"samples. Settings that cover under {FLOOR:.2f} by more than chance (a one-sided binomial "
        f"test at 2.5%): {np.sum(chance < 0.025)}.",
        listing(quiet.head(12)),
    )
    loud = first[first["warned"] > 0.5]
    study.add(
        f"## The worst settings in which most fits warn\n\nThere are {len(loud)} such settings, "
        f"and {np.sum(loud['covered'] < 0.8)} of them cover under 0.80.",
        listing(loud.sort_values("covered").head(8)),
    )
    rest = first[first["warned"] <= 0.5]
    healthy = first.dropna(subset="alarmed")
    by_target = (
        rest.assign(target=settings.map(targets)).explode("target").groupby("target")["covered"]
    )
    study.add(
        "## By target\n\nThe settings in which most fits do not warn, from the first samples.",
        by_target.agg(settings="size", coverage="mean").round(3),
    )
    if healthy.empty:
        return first
    study.add(
        f"## False alarms\n\n{len(healthy)} settings are healthy: they have good overlap, light "
        "tails, a right model, and plenty of rows, events and clusters. There "
        f"{healthy['warned'].mean():.1%} of fits warn, and {healthy['alarmed'].mean():.1%} warn or "
        f"have a concern in `diagnostics(X)`. The highest rate in one setting is "
        f"{healthy['alarmed'].max():.0%}."
    )
    return first


def interval(setting, fitted, X):
    return {"interval": fitted.conf_int().tolist(), **judge(setting, fitted, X)}


def interval_alone(setting, fitted, X):
    return {"interval": fitted.conf_int().tolist()}


def canary():
    return [one_fit(Setting.draw(k), [k, 0, 0], estimator_for, interval) for k in range(40)]


def main():
    study = Study("stress", __doc__, simulated=False)
    first, rows = search(study, cell, Setting.draw, SETTINGS, lambda setting: [setting.target]), {}
    for step in ("few_rows", "overlap", "inversion"):
        affected = first[first[f"{step} applies"] > 0.5]
        rows[step] = {
            "settings": len(affected),
            "coverage with": affected["covered"].mean(),
            "coverage without": affected[f"without {step}"].mean(),
            "under 0.85 with": np.sum(affected["covered"] < 0.85),
            "under 0.85 without": np.sum(affected[f"without {step}"] < 0.85),
        }
    study.add(
        "## What each allowance is worth\n\nThe settings in which a step changes most fits' "
        "standard errors by over 5%, whether they warn or not. The last two columns count "
        "settings. The allowance for the remainder needs a preset, so [the panel](panel.md) "
        "measures it.",
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("step").round(3),
    )
    study.finish()


if __name__ == "__main__":
    main()
