"""A search for settings in which the intervals cover too seldom."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import binom
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from benchmarks.composed_worlds import Composed
from benchmarks.harness import Study, coverage_without
from benchmarks.worlds import QUANTILES, Setting

SETTINGS, COMPOSED = 300, 150
FLOOR = 0.90
REFUSALS = "at least 2", "only one value", "under 2 outcomes", "not a value of T", "each level of T"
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


def estimator_for(setting, seed):
    logistic = LogisticRegression(C=100, solver="newton-cholesky")
    outcome = logistic if setting.outcome in ("binary", "rare") else LinearRegression()
    options = {"contrast": "ratio"} if setting.target == "ratio" else {}
    if setting.target in QUANTILES:
        scale = None if setting.outcome == "normal" else "normal_scores"
        outcome = sktmle.LocationScaleDensity(outcome, outcome_transform=scale)
        options["quantiles"] = setting.level
    if setting.missing:
        options["missingness_learner"] = logistic
    propensity = setting.share if setting.randomised_clusters else logistic
    cls = ESTIMATORS[setting.target]
    if isinstance(setting, Composed):
        options |= {"control_label": 0, "treated_label": setting.n_levels - 1}
        options["population"] = setting.population
        options["contrast"] = setting.contrast.replace("arms", "difference")
        cls = sktmle.TailMeanEffect if setting.functional == "tail mean" else cls
        if setting.functional == "exceedance":
            cls, options["thresholds"] = sktmle.ExceedanceEffect, setting.threshold
            del options["quantiles"]
    return cls(propensity, outcome, cv=3, random_state=seed, **options)


def judged(setting, fitted, X):
    """The estimates that a setting asks for, the position of the one judged, and its truth."""
    if not isinstance(setting, Composed):
        return fitted, int(setting.target == "vte"), setting.truth
    most = np.inf
    if setting.population == "trimmed" and not fitted.population_weights_.all():
        most = setting.cost(X)[fitted.population_weights_ > 0].max()
    truth = true_value(setting, most)
    if setting.subgroup < 1:
        return fitted.subgroups(setting.is_member(X)), -1, truth
    return fitted.arms() if setting.contrast == "arms" else fitted, -1, truth


@cache
def true_value(setting, most_cost):
    return setting.value(most_cost)


def one_fit(setting, seed):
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
            result, k, truth = judged(setting, fitted, X)
        except ValueError as error:
            if not any(words in str(error) for words in REFUSALS):
                raise
            return {"warned": True}
    lower, upper = result.conf_int()[k]
    found = {
        "covered": lower - 1e-9 <= truth <= upper + 1e-9,
        "warned": any(issubclass(warning.category, sktmle.SktmleWarning) for warning in caught),
    }
    if not isinstance(setting, Composed):
        found |= coverage_without(fitted, truth, k)
    if setting.is_healthy:
        found["alarmed"] = found["warned"] or bool(fitted.diagnostics(X).concerns)
    return found


def draw(number):
    """Negative numbers are the composed settings."""
    return Setting.draw(number) if number >= 0 else Composed.draw(10_000 - number)


def cell(number, stage):
    """A setting's rates. The second stage has new draws, and more of them."""
    setting = draw(number)
    draws = (60, 400)[stage] if setting.n <= 20_000 else (20, 150)[stage]
    fits = pd.DataFrame([one_fit(setting, [number % 10**6, stage, k]) for k in range(draws)])
    yield {"draws": fits.get("covered", fits[:0]).count(), **fits.astype(float).mean()}


def labels(setting):
    if not isinstance(setting, Composed):
        return [setting.target]
    return [
        f"composed, {part}"
        for part in (
            f"functional: {setting.functional}",
            f"population: {setting.population}",
            f"contrast: {setting.contrast}",
            f"levels: {'two' if setting.n_levels == 2 else 'more'}",
            *["in a subgroup"] * (setting.subgroup < 1),
        )
    ]


def main():
    study = Study("stress", __doc__, simulated=False)
    start, reps = study.options.first_seed, study.options.reps
    numbers = [
        *range(-start - (reps or COMPOSED), -start),
        *range(start, start + (reps or SETTINGS)),
    ]
    first = study.run(cell, [{"stage": 0}], seeds=numbers).set_index("seed")
    suspects = first.index[(first["covered"] < 0.92) & (first["warned"] <= 0.6)]
    second = study.run(cell, [{"stage": 1}], seeds=suspects.tolist()).set_index("seed")
    settings = pd.Series([draw(number) for number in first.index], first.index)
    quiet = second[second["warned"] <= 0.5].sort_values("covered")
    chance = binom.cdf((quiet["covered"] * quiet["draws"]).round(), quiet["draws"], FLOOR)
    study.add(
        f"`benchmarks/worlds.py` draws {len(first)} settings at random, over the target, the size, "
        "the share treated, the overlap, the kind of outcome, the level, weights, clusters and "
        f"missing outcomes. The {np.sum(first.index < 0)} with negative numbers come from "
        "`benchmarks/composed_worlds.py`, and also vary the number of levels, the population, the "
        "functional, the contrast and the subgroup. The nuisances are the true ones, or "
        "cross-fitted linear and logistic regressions, which are wrong for most outcomes. Each "
        "setting gets 60 samples, or 20 if it "
        f"has over 20,000 rows. The {len(second)} that covered under 0.92, and warned in at most "
        "60% of fits, then get 400 or 150 new samples."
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
    labelled = rest.assign(target=settings.map(labels)).explode("target")
    by_target = labelled.groupby("target")["covered"]
    study.add(
        "## By target\n\nThe settings in which most fits do not warn, from the first samples.",
        by_target.agg(settings="size", coverage="mean").round(3),
    )
    study.add(
        f"## False alarms\n\n{len(healthy)} settings are healthy: they have good overlap, light "
        "tails, a right model, and plenty of rows, events and clusters. There "
        f"{healthy['warned'].mean():.1%} of fits warn, and {healthy['alarmed'].mean():.1%} warn or "
        f"have a concern in `diagnostics(X)`. The highest rate in one setting is "
        f"{healthy['alarmed'].max():.0%}."
    )
    rows = {}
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
