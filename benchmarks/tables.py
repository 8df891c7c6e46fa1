"""The default effect on hard tables, on ever more rows, and in trials beside ANCOVA."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.harness import record, summarise, with_errors
from benchmarks.study import Study
from sktmle import AverageTreatmentEffect


def stores(rng, n=10_000):
    """A text column of 400 stores, each with its own level."""
    store, X = rng.integers(400, size=n), rng.normal(size=(n, 4))
    level = rng.normal(size=400)[store]
    table = pd.DataFrame(X).add_prefix("x").assign(store=[f"s{k}" for k in store])
    return table, expit(0.8 * level + 0.4 * X[:, 0]), level + X[:, 0] + np.sin(X[:, 1])


def scoring_rule(rng, n=5000):
    """A cut-off on a score of ten columns."""
    X = rng.normal(size=(n, 20))
    score = X[:, :10] @ rng.choice([-1, 1], 10) / np.sqrt(10)
    return X, 0.2 + 0.55 * (score > 0.3), 2 * np.tanh(2 * score) + 0.5 * X[:, -1]


def wide(rng, n=2000):
    """Two of 400 columns confound without any correlation."""
    X = rng.normal(size=(n, 400))
    bowl = X[:, 0] ** 2 - 1 + np.cos(2 * X[:, 1])
    return X, expit(0.6 * bowl + 0.4 * X[:, 2]), 0.7 * bowl + X[:, 2]


def embedding(rng, n=4000):
    """256 noisy mixtures of six factors, which confound through a product and a kink."""
    factors = rng.normal(size=(n, 6))
    X = factors @ rng.normal(size=(6, 256)) / 2.5 + 0.5 * rng.normal(size=(n, 256))
    bend = factors[:, 0] * factors[:, 1] + np.abs(factors[:, 2]) - 0.8
    return X, expit(0.8 * bend + 0.4 * factors[:, 3]), bend + factors[:, 3]


def rough(rng, n):
    """Ripples, a slanted threshold and cusps."""
    X = rng.normal(size=(n, 20))
    surface = np.sin(2 * X[:, 0] * X[:, 1]) + (X[:, 2] + X[:, 3] - X[:, 4] > 0.5)
    surface += np.sqrt(np.abs(X[:, 5] * X[:, 6])) * np.sign(X[:, 7])
    return X, expit(0.7 * surface - 0.3), surface


TABLES = {design.__name__: design for design in (stores, scoring_rule, wide, embedding, rough)}


def draw(design, seed, **size):
    """X, T and Y, with an effect of 1."""
    rng = np.random.default_rng(seed)
    X, chance, mean = TABLES[design](rng, **size)
    T = rng.binomial(1, chance)
    return X, T, T + mean + rng.normal(size=len(T))


def table(seed, design, **size):
    fitted = AverageTreatmentEffect(random_state=seed).fit(*draw(design, seed, **size))
    yield record(fitted, 1, stderr=fitted.stderr_[0])


def draw_trial(outcome, seed):
    """A 50/50 trial. The first column is the outcome before it, and the last two are idle."""
    rng, n = np.random.default_rng(seed), {"normal": 500, "lognormal": 2000}.get(outcome, 3000)
    level, T = rng.normal(size=n), rng.binomial(1, 0.5, n)
    if outcome == "normal":
        (before, Y), effect = level + 0.7 * rng.normal(size=(2, n)), 0.2
        Y = Y + effect * T
    elif outcome == "lognormal":
        before, Y = np.exp(2 + 1.2 * level + 0.3 * rng.normal(size=(2, n)))
        Y, effect = Y * (1 + 0.05 * T), 0.05 * np.exp(2 + (1.2**2 + 0.3**2) / 2)
    else:
        buys = level + rng.normal(size=(2, n)) > 1.8
        before, Y = buys * np.exp(3 + 0.5 * level + 0.8 * rng.normal(size=(2, n)))
        Y, effect = Y * (1 + 0.1 * T), 0.1 * np.exp(3 + (0.5**2 + 0.8**2) / 2) * ndtr(-1.3 / 2**0.5)
    return np.c_[before, rng.normal(size=(n, 2))], T, Y, effect


def trial(seed, outcome, propensity):
    X, T, Y, effect = draw_trial(outcome, seed)
    ancova = np.linalg.lstsq(np.c_[T, np.ones(len(T)), X], Y)[0][0]
    fitted = AverageTreatmentEffect({"known": 0.5}.get(propensity), random_state=seed)
    yield record(fitted.fit(X, T, Y), effect, ancova=ancova)


def ratio_to_ancova(rows):
    """The ratio of the RMSEs, with its error by the delta method on paired draws."""
    ours, theirs = ((rows[name] - rows["truth"]) ** 2 for name in ("estimate", "ancova"))
    ratio = np.sqrt(ours.mean() / theirs.mean())
    error = ratio * (ours / ours.mean() - theirs / theirs.mean()).sem() / 2
    return pd.Series({"over ANCOVA's": ratio, "over ANCOVA's_se": error})


def canary():
    for design, n in zip(TABLES, (10_000, 2000, 1000, 1000, 20_000), strict=True):
        yield from table(0, design, n=n)
    for outcome in ("normal", "lognormal", "zero-heavy"):
        yield from trial(0, outcome, "fitted" if outcome == "normal" else "known")


def main():
    study = Study("tables", __doc__)
    rows = study.run(table, [{"design": name} for name in TABLES if name != "rough"], 50)
    summary = with_errors(summarise(rows, ["design"]), ["bias", "rmse", "coverage"])
    summary.insert(1, "mean stderr", rows.groupby("design")["stderr"].mean().round(3))
    study.add(
        "## Hard tables\n\n50 replications, with a true effect of 1.\n\n"
        + "\n".join(f"- `{name}`: {design.__doc__}" for name, design in TABLES.items()),
        summary,
    )
    sizes = {20_000: 2, 200_000: 2, 2_000_000: 1}
    rows = pd.concat(
        [study.run(table, [{"design": "rough", "n": n}], reps) for n, reps in sizes.items()]
    )
    study.add(
        "## More rows\n\nSingle draws of `rough`.",
        rows.assign(error=rows["estimate"] - 1)[["n", "seed", "error", "stderr"]].round(4),
    )
    outcomes, keys = ("normal", "lognormal", "zero-heavy"), ["outcome", "propensity"]
    rows = pd.concat(
        study.run(trial, [{"outcome": o, "propensity": propensity} for o in outcomes], reps)
        for propensity, reps in {"known": 200, "fitted": 100}.items()
    )
    ratios = rows.groupby(keys)[["estimate", "ancova", "truth"]].apply(ratio_to_ancova)
    study.add(
        "## Trials\n\nThese are 50/50 trials with 500, 2,000 and 3,000 rows, with 200 replications "
        "for a known propensity and 100 for a fitted one. X holds the outcome before the trial, "
        "and two idle columns. ANCOVA is least squares on T and X.",
        with_errors(summarise(rows, keys).join(ratios), ["rmse", "over ANCOVA's", "coverage"]),
    )
    study.finish()


if __name__ == "__main__":
    main()
