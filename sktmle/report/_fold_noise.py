"""How far a result moves when only the random split into folds changes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.analysis import Fit
from sktmle.checks import named, number, p_text
from sktmle.inputs import check_count
from sktmle.learners.engine import draw_seed

# Refits by the most rows. A small fit is cheap, and is also the one that the folds move most.
_AUTO_REFITS = {5_000: 4, 100_000: 2}
# Of the standard error. Two seeds then often differ by the gap between p = 0.03 and p = 0.1.
_NOTICEABLE = 0.25
# The error of a median of normal values, over that of their mean.
_MEDIAN_LOSS = np.sqrt(np.pi / 2)


@dataclass(frozen=True)
class FoldNoise:
    table: pd.DataFrame | None  # the estimate and p-value, by split and estimate
    description: str
    concern: str = ""


def count_refits(n_refits: int | str, fit: Fit) -> int:
    if isinstance(n_refits, str) and n_refits == "auto":
        if fit.design.X is None or fit.models is None or len(fit.nuisances) > 1:
            return 0
        return next((count for most, count in _AUTO_REFITS.items() if len(fit.design) <= most), 0)
    if count := check_count(n_refits, "n_refits", 0):
        fit.require_models()
        if fit.design.X is None:
            raise ValueError("n_refits fits the learners again, so it needs the X of fit.")
    return count


def fold_noise(fit: Fit, n_refits: int, is_tested_alone: bool = True) -> FoldNoise:
    """A p-value that crosses 0.05 is a concern only if it ``is_tested_alone``."""
    analysis, n_repeats, X = fit.analysis, len(fit.nuisances), fit.design.X
    if fit.models is not None and not analysis.cross_fit:
        setting = "cross_fit=False" if fit.design.has_covariates else "X=None"
        return FoldNoise(None, f"The fit has {setting}, so it has no folds.")
    if fit.models is None and n_repeats == 1:
        return FoldNoise(None, "This cannot be measured, as the predictions were made elsewhere.")
    if n_repeats + n_refits == 1 or (X is None and "X" in analysis.method._needs):
        advice = "call report(X)" if X is None else "call report(X, n_refits=4)"
        return FoldNoise(None, f"This was not measured. To see it, {advice}, or set n_repeats.")
    problems = fit.problems()
    if n_refits:
        first = problems[0].design
        outcome = fit.outcome.with_design(propensity=first.propensity)  # in case it was given
        try:
            repeats = replace(analysis, seed=draw_seed(first.seed)).split(outcome, n_refits + 1)
        except ValueError:
            return FoldNoise(None, "The folds were fixed by cv, so no other split was tried.")
        problems += map(analysis.problem, analysis.needed_learners.fit(repeats[1:])[1])
    tables = [analysis.estimate([one])[0].summary()[["estimate", "p_value"]] for one in problems]
    if n_repeats == 1:  # it may have a bootstrap
        tables[0] = tables[0].assign(p_value=fit.estimates._inference.p_value())
    estimates, p_values = np.array(tables).transpose(2, 0, 1)
    table = pd.concat(dict(enumerate(tables)), names=["split"]).rename_axis(columns=None)
    return FoldNoise(table, *_in_words(fit, estimates, p_values, is_tested_alone))


def _in_words(
    fit: Fit, estimates: Array, p_values: Array, is_tested_alone: bool
) -> tuple[str, str]:
    inference, index, n_repeats = fit.estimates._inference, fit.estimates._index, len(fit.nuisances)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = inference.scaled(estimates).std(axis=0, ddof=1) / inference.stderr
    noise = np.nan_to_num(noise, posinf=0)
    left = noise * (1 if n_repeats == 1 else min(_MEDIAN_LOSS / np.sqrt(n_repeats), 1))
    crosses = (p_values.min(axis=0) < 0.05) & (p_values.max(axis=0) >= 0.05)
    crosses &= is_tested_alone and n_repeats == 1 and fit.estimates._null is not None

    def moves(k: int) -> str:
        name, values = named(index, k), estimates[:, k]
        text = f"{name} ran from {number(values.min())} to {number(values.max())}"
        if noise[k]:
            text += f", with a standard deviation of {noise[k]:.2f} standard errors"
        return text

    worst = int(noise.argmax())
    description = f"Over {len(estimates)} random splits into folds, {moves(worst)}."
    if len(noise) > 1:
        description += " The others moved less."
    if n_repeats > 1:
        description += (
            f" The result is the median of {n_repeats}, and its interval allows for this."
        )
    advice = f"Set n_repeats={5 if n_repeats == 1 else 3 * n_repeats} for a steadier result."
    if crosses.any():
        k = int(np.where(crosses, noise, -1).argmax())
        return description, (
            f"The seed alone moves the p-value across 0.05: for {named(index, k)}, it ran "
            f"from {p_text(p_values[:, k].min())} to {p_text(p_values[:, k].max())} over "
            f"{len(estimates)} splits into folds. {advice}"
        )
    if left[worst] > _NOTICEABLE:
        return description, f"The result depends on the random folds: {moves(worst)}. {advice}"
    return description, ""
