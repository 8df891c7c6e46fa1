"""The plot of the counterfactual distribution functions."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from sktmle._typing import Array, Axes, Learner
from sktmle.analysis import Fit, fit_of
from sktmle.learners.densities import Distribution
from sktmle.report._displays import require
from sktmle.results import ARM_COLOURS, Display, as_text, check_level, percent_tick
from sktmle.targeting import Support

_BAND_POINTS = 24  # the error changes slowly, so it is interpolated between so many
_MOST_STEPS = 1000  # that are drawn for each arm
_FEWEST_BEYOND = 5  # rows, past which a tail is not drawn


class DistributionDisplay(Display):
    """The counterfactual distribution functions behind a quantile estimator, with their bands.

    If most rows share the lowest outcome, as with spend, it draws the chance of exceeding each
    value, on a log scale.
    """

    _outcome, _level = "Y", 0.95

    @classmethod
    def from_estimator(
        cls, estimator: Learner, *, ax: Axes | None = None, level: float = 0.95
    ) -> Self:
        """Plot each arm's doubly robust CDF, with pointwise intervals."""
        require(estimator, "quantiles_", "a quantile estimator")
        check_level(level)
        if "_curves" not in (fit := fit_of(estimator, "This plot")).attributes:
            raise ValueError(
                f"This plot is not for {type(estimator).__name__}. For a censored time, use "
                "SurvivalDisplay."
            )
        return cls._of(fit, level).plot(ax)

    @classmethod
    def _of(cls, fit: Fit, level: float = 0.95) -> Self:
        [problem] = replace(fit, nuisances=fit.nuisances[:1]).problems()
        design, blank, tables = problem.design, replace(problem.blank, is_plain=False), []
        for code in design.levels.listed(design.arms):
            k, model = design.arms.index(code), problem.outcome.predictions[code]
            arm, weighting = problem.arms[k], problem.weighting(k)
            points, cdf = fit.attributes["_curves"][k]
            chosen = Support.of(arm.y[arm.seen], arm.riesz_weight[arm.seen]).spread(_BAND_POINTS)
            errors = []
            for point, value in zip(points[chosen], cdf[chosen], strict=True):
                chance = model.cdf(point) if isinstance(model, Distribution) else value
                spread = problem.prediction_error(code) * np.sqrt(np.abs(chance * (1 - chance)))
                allowances = weighting.allowances((arm.y <= point) - chance, spread=spread)
                errors.append(
                    blank.stderr_of(arm.influence(arm.y <= point, chance, value), allowances)
                )
            lower, upper = _band(cdf, chosen, np.array(errors), level)
            columns = {"y": points, "cdf": cdf, "ci_lower": lower, "ci_upper": upper}
            tables.append(pd.DataFrame({"arm": design.arm_name(code), **columns}))
        display = cls(pd.concat(tables, ignore_index=True))
        display._outcome, display._level = fit.outcome.name, level
        return display

    def _draw(self, ax: Axes) -> None:
        arms = dict(list(self.data.groupby("arm", sort=False)))
        is_binary, outcome = set(arms) <= set(ARM_COLOURS), as_text(self._outcome)
        is_tail = all(len(c) > 2 * _FEWEST_BEYOND and c["cdf"].iloc[0] > 0.5 for c in arms.values())
        for k, (name, curve) in enumerate(arms.items()):
            curve = curve.iloc[:-_FEWEST_BEYOND] if is_tail else curve
            curve = curve.iloc[_thinned(len(curve))]
            colour, y = ARM_COLOURS[name] if is_binary else f"C{k}", curve["y"].to_numpy()
            heights = curve.filter(["cdf", "ci_lower", "ci_upper"]).to_numpy().T
            if is_tail:
                heights = 1 - heights
            else:
                y, heights = np.r_[y[0], y], np.pad(heights, [(0, 0), (1, 0)])
            label = f"Under {'treatment' if is_binary and name == 'treated' else as_text(name)}"
            label = "Had all been seen" if is_binary and name == "observed" else label
            ax.step(y, heights[0], where="post", color=colour, label=label)
            if len(heights) > 1:
                ax.fill_between(
                    y, heights[1], heights[2], step="post", color=colour, alpha=0.2, lw=0
                )
        if is_tail:
            ax.set(yscale="log", ylabel=f"Share of rows with a higher {outcome}")
            ax.yaxis.set_major_formatter(percent_tick)
        else:
            ax.set_ylabel(f"Share of rows with at most that {outcome}")
            # The outer 2% of a heavy tail would squeeze the rest against the axis.
            low = self.data.query("cdf >= 0.02")["y"].min()
            high = self.data.query("cdf <= 0.98")["y"].max()
            if high > low:
                ax.set_xlim(low - (high - low) / 20, high + (high - low) / 20)
        ax.set_xlabel(outcome)
        title = (
            f"With pointwise {100 * self._level:g}% intervals" if "ci_lower" in self.data else ""
        )
        ax.legend(frameon=False, loc="upper right" if is_tail else "lower right", title=title)


def _band(cdf: Array, chosen: Array, errors: Array, level: float) -> tuple[Array, Array]:
    """On the log odds, so that it stays between 0 and 1."""
    inside = (cdf[chosen] > 0) & (cdf[chosen] < 1)
    if not inside.any():
        return cdf, cdf
    spread = np.sqrt(cdf * (1 - cdf))
    scale = np.interp(np.arange(len(cdf)), chosen[inside], errors[inside] / spread[chosen][inside])
    margin = -ndtri((1 - level) / 2) * scale / np.where(spread > 0, spread, np.inf)
    return expit(logit(cdf) - margin), expit(logit(cdf) + margin)


def _thinned(count: int) -> Array:
    """Positions that are densest at both ends."""
    if count <= _MOST_STEPS:
        return np.arange(count)
    return np.unique(
        np.round(np.sin(np.linspace(0, np.pi / 2, _MOST_STEPS)) ** 2 * (count - 1))
    ).astype(int)
