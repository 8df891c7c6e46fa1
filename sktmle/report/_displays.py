"""Plots, in the style of scikit-learn's Displays."""

from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Array, Axes, Learner, Table
from sktmle.analysis import Fit, fit_of, fits_of
from sktmle.checks import number
from sktmle.inputs import DoseDesign, check_count
from sktmle.results import ARM_COLOURS, Display, RowDisplay, as_text, percent_tick

_BINS = 40  # of the propensity, so that each is 2.5 points wide
_CROWDED = 0.5  # the share of an arm in one end bar, past which the axis is the log odds
_FAR_OUT = 3  # interquartile ranges beyond a quartile: Tukey's outer fence


class OverlapDisplay(Display):
    """The propensities of two arms, back to back. Of more, each level's chance over all rows.

    If an arm crowds against 0 or 1, the axis is spaced by the log odds.
    """

    _event = "T = 1"

    @classmethod
    def from_estimator(cls, estimator: Learner, *, ax: Axes | None = None) -> Self:
        """Plot the propensities before clipping."""
        return cls._of(fits_of(estimator, "This plot").lead).plot(ax)

    @classmethod
    def _of(cls, fit: Fit) -> Self:
        design, propensity = fit.design, fit.nuisances[0].propensity
        if isinstance(design, DoseDesign):
            raise ValueError("This plot is not for a dose. diagnostics() describes its overlap.")
        if propensity.ndim == 2:
            columns = {
                design.arm_name(k): propensity[:, k] for k in design.levels.listed(design.arms)
            }
            return cls(pd.DataFrame(columns).melt(var_name="level", value_name="propensity"))
        names = ["control", "treated"] if len(design.arms) > 1 else ["missing", "observed"]
        arm = np.array(names, dtype=object)[design.treatment]
        display = cls(pd.DataFrame({"arm": arm, "propensity": propensity}))
        display._event = f"{design.name} = {design.levels.labels[1]}"
        return display

    def _draw(self, ax: Axes) -> None:
        is_binary = "arm" in self.data
        arms = self.data["propensity"].groupby(
            self.data["arm" if is_binary else "level"], sort=is_binary
        )
        nearest = np.minimum(self.data["propensity"], 1 - self.data["propensity"])
        edges = np.linspace(0, 1, _BINS + 1)
        if max(
            np.mean(np.abs(own - 0.5) > 0.5 - edges[1]) for _, own in arms
        ) > _CROWDED and np.ptp(nearest):
            ends = logit(np.clip(np.quantile(self.data["propensity"], [0.01, 1]), 1e-6, 1 - 1e-6))
            edges = expit(np.linspace(ends[0] - 0.1, ends[1] + 0.1, _BINS + 1))
            ax.set_xscale("logit")
            ax.xaxis.set_major_formatter("{x:.6g}")
            ax.xaxis.set_minor_formatter("")
        for name, own in arms:
            shares = np.histogram(own.clip(edges[0], edges[-1]), edges)[0] / len(own)
            if not is_binary:
                ax.stairs(shares, edges, label=as_text(name))
                continue
            side = 1 if name in ("treated", "observed") else -1
            label = f"{name} ({len(own):,} rows)"
            ax.stairs(side * shares, edges, fill=True, color=ARM_COLOURS[name], label=label)
        ax.yaxis.set_major_formatter(_unsigned_tick)
        ax.set(
            xlabel="Chance of the level, given X", ylabel="Share of all rows", xlim=edges[[0, -1]]
        )
        if is_binary:
            label = f"Propensity: the chance of {as_text(self._event)}, given X"
            ax.set(xlabel=label, ylabel="Share of the arm")
        ax.legend(frameon=False)


class BalanceDisplay(RowDisplay):
    """Standardised mean differences of the covariates, before and after weighting."""

    _n_omitted = 0

    @classmethod
    def from_estimator(
        cls, estimator: Learner, X: Table, *, ax: Axes | None = None, max_rows: int = 20
    ) -> Self:
        """Plot up to ``max_rows`` columns of the X that was fitted.

        Half are the least balanced after weighting, and the rest those before it. The title says
        if any are left out.
        """
        if X is None:
            raise ValueError("This plot needs the X of fit.")
        if (balance := estimator.diagnostics(X).balance) is None:
            raise ValueError("This plot is not for a dose, which has no arms to balance.")
        return cls._of(balance, check_count(max_rows, "max_rows", 1)).plot(ax)

    @classmethod
    def _of(cls, balance: pd.DataFrame, max_rows: int = 20) -> Self:
        balance = balance.abs()
        after, before = (
            np.argsort(-balance[k].to_numpy(), kind="stable") for k in ("after", "before")
        )
        chosen = pd.unique(np.r_[after[: (max_rows + 1) // 2], before])[:max_rows]
        display = cls(balance.iloc[chosen].sort_values("after", ascending=False, kind="stable"))
        display._n_omitted = len(balance) - len(chosen)
        return display

    def _draw(self, ax: Axes) -> None:
        rows = self._label_rows(ax, self.data.index)
        ax.axvline(0.1, color="0.5", linewidth=0.8, linestyle="--")
        ax.plot(self.data["before"], rows, "o", color="0.5", fillstyle="none", label="Unweighted")
        ax.plot(self.data["after"], rows, "o", label="Weighted")
        ax.set_xlabel("Difference between the arms, in standard deviations")
        if self._n_omitted:
            total = len(rows) + self._n_omitted
            ax.set_title(f"The {len(rows)} largest of {total:,} differences", fontsize="medium")
        ax.legend(
            frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.6, ncols=2
        )


class StackingDisplay(RowDisplay):
    """The weight of each library member."""

    @classmethod
    def from_estimator(cls, estimator: Learner, *, ax: Axes | None = None) -> Self:
        """Plot the weights of a causal estimator, or of a SuperLearner."""
        if hasattr(estimator, "weights_"):
            return cls(pd.concat({"library": estimator.summary()}, names=["model"])).plot(ax)
        require(estimator, "stacking_weights_", "an estimator that fitted its own learners")
        fit_of(estimator, "This plot")  # which refuses several outcomes
        return cls(estimator.stacking_weights_).plot(ax)

    def _draw(self, ax: Axes) -> None:
        rows = np.array(self._label_rows(ax, self.data.index.get_level_values("learner")))
        models = self.data.index.get_level_values("model")
        for model in models.unique():
            ax.barh(rows[models == model], self.data["weight"][models == model], label=model)
        ax.set(xlabel="Stacking weight", xlim=(0, 1))
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


class ConditionalEffectDisplay(Display):
    """The distribution of the conditional effect over the rows. Outliers are only counted."""

    _outcome = "Y"

    @classmethod
    def from_estimator(cls, estimator: Learner, X: Table = None, *, ax: Axes | None = None) -> Self:
        """Plot ``predict(X)``, or with no X a ``TreatmentEffectVariance``'s held-out effects."""
        if X is None:
            require(estimator, "conditional_effects_", "X, or a TreatmentEffectVariance")
        else:
            require(estimator, "predict", "an estimator of means")
        effects = np.asarray(estimator.conditional_effects_ if X is None else estimator.predict(X))
        return cls._of(fit_of(estimator, "This plot"), effects).plot(ax)

    @classmethod
    def _of(cls, fit: Fit, effects: Array) -> Self:
        if effects.ndim == 1:
            display = cls(pd.DataFrame({"effect": effects}))
        else:
            table = fit.design.levels.ordered(pd.DataFrame(effects.T, fit.estimates._index)).T
            display = cls(table.melt(value_name="effect"))
        display._outcome = fit.outcome.name
        return display

    def _draw(self, ax: Axes) -> None:
        effects = self.data["effect"]
        least, lower, upper, most = np.quantile(effects, [0.025, 0.25, 0.75, 0.975])
        reach = _FAR_OUT * (upper - lower)
        shown = effects[effects.between(min(least, lower - reach), max(most, upper + reach))]
        varies = np.ptp(shown.to_numpy()) > 1e-9 * shown.abs().max()
        span = None if varies else shown.mean() + np.array([-1, 1]) * (abs(shown.mean()) or 1)
        bins = np.histogram_bin_edges(shown, 30, span).tolist()
        if "level" in self.data:
            for level, own in shown.groupby(self.data["level"], sort=False):
                ax.hist(own, bins, histtype="step", label=as_text(level))
        else:
            ax.hist(shown, bins)
            ax.axvline(effects.mean(), color="black", linewidth=1, label="Mean")
        if n_hidden := len(effects) - len(shown):
            extremes = f"{number(effects.min())} and {number(effects.max())}"
            title = f"{n_hidden:,} outliers are not drawn. The extremes are {extremes}."
            ax.set_title(title, fontsize="medium")
        ax.set(xlabel=f"Predicted effect on {as_text(self._outcome)}", ylabel="Rows")
        ax.legend(frameon=False)


def _unsigned_tick(share: float, position: object) -> str:
    return percent_tick(abs(share), position)


def require(estimator: Learner, attribute: str, what: str) -> None:
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    if not (hasattr(estimator, "fit") and hasattr(estimator, attribute)):
        raise ValueError(f"This plot needs {what}; got {type(estimator).__name__}.")
