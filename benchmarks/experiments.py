"""An experiment's readout: ratios, many metrics, repeated looks and power."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

from benchmarks.harness import record, summarise, with_errors
from benchmarks.study import Study
from sktmle import AverageTreatmentEffect

RATE = {"rate": ("clicks", "sessions")}
# The sessions that every user has, whether T is confounded, and the preset.
RATIOS = {
    "every user has a session": (1, False, "linear"),
    "a third have none": (0, False, "linear"),
    "a row for each session": (1, False, "linear"),
    "confounded": (0, True, "linear"),
    'confounded, "fast"': (0, True, "fast"),
}
# Each metric from a standard normal score, which carries its correlation with X and the others.
KINDS = {
    "normal": lambda z: 10 + z,
    "conversion": lambda z: 1.0 * (z > 1.2816),
    "count": lambda z: np.searchsorted(stats.poisson.cdf(np.arange(30), 2), ndtr(z)),
    "spend": lambda z: np.where(z > 0.5, np.exp(1.5 * z), 0),
    "rare conversion": lambda z: 1.0 * (z > 2.0537),
}
N_LOOKS, LOOK = 50, 200  # the rows between looks
PILOT = 20_000
# The kind of metric, its lift, and whether that multiplies each row's value or adds to it.
PLANS = {
    "a shift in a normal metric": ("normal", 0.006, False),
    "conversion, up 10%": ("conversion", 0.1, False),
    "a count, up 5%": ("count", 0.05, False),
    "spend, times 1.1": ("spend", 0.1, True),
    "spend, times 1.3": ("spend", 0.3, True),
}


def expected_totals(X, t, least):
    """The mean of the further sessions, and of the chance of a click. T moves both."""
    return (1.5 + least) * np.exp(0.5 * X[:, 0] + 0.25 * t), expit(
        X[:, :2].sum(axis=1) / 2 - 1 + 0.2 * t
    )


@cache
def true_rates(least):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    X = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1).T
    weight, rates = np.outer(weights, weights).ravel(), []
    for t in (0, 1):
        further, chance = expected_totals(X, t, least)
        rates.append(np.average(chance, weights=weight * (least + further)))
    return rates


def ratio(seed, design, n=2000):
    (least, is_confounded, preset), rng = RATIOS[design], np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    T = rng.binomial(1, expit(0.6 * X[:, 0] + 0.4 * X[:, 1]) if is_confounded else np.full(n, 0.5))
    further, chance = expected_totals(X, T, least)
    sessions, groups = least + rng.poisson(further * rng.gamma(2, 1 / 2, n)), None
    chance = rng.beta(5 * chance, 5 * (1 - chance))  # a user's sessions are alike
    if design == "a row for each session":
        groups = np.repeat(np.arange(n), sessions)
        X, T, chance, sessions = X[groups], T[groups], chance[groups], np.ones_like(groups)
    Y = pd.DataFrame({"clicks": rng.binomial(sessions, chance), "sessions": sessions})
    propensity, (control, treated) = preset if is_confounded else 0.5, true_rates(least)
    effect = AverageTreatmentEffect(propensity, preset, ratios=RATE, random_state=seed)
    yield record(effect.fit(X, T, Y, groups=groups), treated - control, 2, contrast="difference")
    effect.set_params(contrast="lift").fit_from_nuisances(effect.nuisances_, T, Y, groups=groups)
    yield record(effect, treated / control - 1, 2, contrast="lift")


def scores(rng, n, count, correlation):
    """Each metric's score before the trial and during it. The two correlate at 0.6."""
    before, fresh = (
        np.sqrt(correlation) * rng.normal(size=(n, 1))
        + np.sqrt(1 - correlation) * rng.normal(size=(n, count))
        for _ in range(2)
    )
    return before, 0.6 * before + 0.8 * fresh


def family(seed, correlation, moved, n=3000):
    """The first ``moved`` metrics rise in both variants."""
    rng, kinds = np.random.default_rng(seed), list(KINDS.values())[:4] * 5
    (X, z), T = scores(rng, n, 20, correlation), rng.integers(3, size=n)
    z[:, :moved] += 0.12 * (T > 0)[:, None]
    Y = np.column_stack([kind(own) for kind, own in zip(kinds, z.T, strict=True)])
    chances = dict.fromkeys(range(3), 1 / 3)
    effect = AverageTreatmentEffect(chances, "linear", control_label=0, random_state=seed)
    effect.fit(X, T, Y)
    for adjust in (None, "stepdown", "holm", "fdr"):
        found = effect.summary(adjust=adjust).iloc[:, -1].to_numpy() < 0.05
        true, false = found[: 2 * moved], found[2 * moved :]
        yield {
            "adjust": str(adjust),
            "any false finding": false.any(),
            "share that are false": false.sum() / max(found.sum(), 1),
            "power": true.mean() if moved else np.nan,
        }


def looks(seed, kind, share, n_looks=N_LOOKS):
    """A trial with no effect, fitted afresh at each look."""
    rng, n = np.random.default_rng(seed), N_LOOKS * LOOK
    (X, z), T = scores(rng, n, 1, 0), rng.random(n) < share
    Y, effect = KINDS[kind](z[:, 0]), AverageTreatmentEffect(share, "linear", random_state=seed)
    ordinary, sequence = [], []
    for size in LOOK * np.arange(1, n_looks + 1):
        try:
            ordinary.append(effect.fit(X[:size], T[:size], Y[:size]).conf_int()[0])
            sequence.append(effect.conf_int(planned_size=n)[0])
        except ValueError:  # too early
            continue
    yield {
        "ordinary": any(lower > 0 or upper < 0 for lower, upper in ordinary),
        "sequence": any(lower > 0 or upper < 0 for lower, upper in sequence),
        "looks refused": n_looks - len(sequence),
    }


def trial(rng, n, kind, lift=0.0, multiplies=False):
    (X, z), T = scores(rng, n, 1, 0), rng.random(n) < 0.5
    if multiplies:
        Y = KINDS[kind](z[:, 0]) * (1 + lift * T)
    else:
        Y = KINDS[kind](z[:, 0] + T * score_shift(kind, lift))
    return AverageTreatmentEffect(0.5, "linear", random_state=0).fit(X, T, Y)


@cache
def score_shift(kind, lift):
    """The rise in the score that lifts the metric's mean by so much."""
    grid, shifts = np.linspace(-7, 7, 140_001), np.linspace(0, 0.2, 21)
    means = np.array([KINDS[kind](grid) @ stats.norm.pdf(grid - shift) for shift in shifts])
    return np.interp(lift, means / means[0] - 1, shifts)


def power(seed, plan):
    """Each trial has the size that a pilot of its own advises."""
    rng, (kind, lift, _) = np.random.default_rng(seed), PLANS[plan]
    [detectable] = trial(rng, PILOT, kind).minimum_detectable_effect()["lift"]
    n = round(PILOT * (detectable / lift) ** 2)
    yield {"rows": n, "power": trial(rng, n, *PLANS[plan]).summary()["p_value"].item() < 0.05}


def canary():
    for seed, design in enumerate(RATIOS):
        yield from ratio(seed, design)
    yield from [*family(0, 0.5, 10), *looks(0, "rare conversion", 0.5, 10)]
    for seed, plan in enumerate(PLANS):
        yield from power(seed, plan)


def means(rows, by, names):
    groups = rows.astype(dict.fromkeys(names, float)).groupby(by, sort=False)[names]
    return with_errors(groups.mean().join(groups.sem().add_suffix("_se")), names)


def main():
    study = Study("experiments", __doc__)
    *quick, slow = ({"design": design} for design in RATIOS)
    rows = pd.concat([study.run(ratio, quick, 1000), study.run(ratio, [slow], 400)])
    study.add(
        "## A ratio\n\nThe metric is clicks per session among 2,000 users. The treatment raises "
        "the further sessions by 28%, and raises the chance of a click too. Both depend on X in "
        'ways that are not linear. The preset is "linear", over 1,000 samples, but for the last '
        "design, which has 400. The trials have a known propensity.",
        with_errors(summarise(rows, ["design", "contrast"]), ["bias", "rmse", "coverage"]),
    )
    cells = [{"correlation": 0.0, "moved": 0}, {"correlation": 0.7, "moved": 10}]
    study.add(
        "## Twenty metrics by two variants\n\nEach of 1,000 trials has 3,000 users in three equal "
        "arms. Five metrics each are normal, 10% conversions, counts, and spends that are 69% "
        "zero. X holds an earlier score for each. In the second design the metrics' scores "
        "correlate, and the variants move ten of them. A finding is a p-value under 0.05.",
        means(
            study.run(family, cells, 1000),
            ["correlation", "moved", "adjust"],
            ["any false finding", "share that are false", "power"],
        ),
    )
    pairs = [("normal", 0.5), ("spend", 0.25), ("rare conversion", 0.5), ("rare conversion", 0.1)]
    cells = [{"kind": kind, "share": share} for kind, share in pairs]
    study.add(
        f"## {N_LOOKS} looks\n\nEach of 300 trials with no effect is fitted again after every "
        f"{LOOK} users, up to its planned size. `share` is the variant's share of them, and 2% of "
        "users have a rare conversion. The table gives the share of trials in which the ordinary "
        "interval, or the sequence, missed at least once.",
        means(
            study.run(looks, cells, 300),
            ["kind", "share"],
            ["ordinary", "sequence", "looks refused"],
        ),
    )
    study.add(
        f"## Power at the advised size\n\nA pilot of {PILOT:,} users with no effect gives the size "
        "at which `minimum_detectable_effect` equals the true lift, with 80% power. A trial of "
        "that size is then run. Each line is over 1,000 such pairs. The advice takes the variance "
        "to stay as it was, and a treatment that multiplies the spend multiplies its spread too.",
        means(study.run(power, [{"plan": p} for p in PLANS], 1000), ["plan"], ["rows", "power"]),
    )
    study.finish()


if __name__ == "__main__":
    main()
