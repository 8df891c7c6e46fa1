"""Plots, in the style of scikit-learn's Displays."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Learner, Table
from sktmle.report._display_base import Display, RowDisplay, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_COLOURS = {"control": "C1", "treated": "C0", "observed": "C0", "missing": "C1"}


class DistributionDisplay(Display):
    """The counterfactual distribution functions behind a quantile estimator."""

    @classmethod
    def from_estimator(cls, estimator: Learner, *, ax: "Axes | None" = None) -> Self:
        """Plot each arm's doubly robust CDF."""
        _require(estimator, "_curves", "a quantile estimator")
        names = map(estimator._rows.arm_name, estimator._rows.arms)
        tables = [
            pd.DataFrame({"arm": name, "y": points, "cdf": cdf})
            for name, (points, cdf) in zip(names, estimator._curves, strict=True)
        ]
        return cls(pd.concat(tables, ignore_index=True)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        is_binary = set(self.data["arm"]) <= set(_COLOURS)
        for name, curve in self.data.groupby("arm", sort=False):
            y, cdf = np.r_[curve["y"].iloc[0], curve["y"]], np.r_[0, curve["cdf"]]
            label = f"Y under {'treatment' if is_binary and name == 'treated' else as_text(name)}"
            label = "Y, had all been seen" if is_binary and name == "observed" else label
            ax.step(y, cdf, where="post", color=_COLOURS[name] if is_binary else None, label=label)
        # The outer 1% of a heavy tail would squeeze the rest against the axis.
        low = self.data.query("cdf >= 0.01")["y"].min()
        high = self.data.query("cdf <= 0.99")["y"].max()
        if high > low:
            ax.set_xlim(low - (high - low) / 20, high + (high - low) / 20)
        ax.set(xlabel="y", ylabel="P(Y ≤ y)")
        ax.legend(frameon=False, loc="lower right")


class OverlapDisplay(Display):
    """The propensities of two arms, back to back. Of more, each level's chance over all rows."""

    @classmethod
    def from_estimator(cls, estimator: Learner, *, ax: "Axes | None" = None) -> Self:
        """Plot the propensities before clipping."""
        check_is_fitted(estimator)
        sample, propensity = estimator._rows, estimator.raw_propensity_
        if propensity.ndim == 2:
            table = pd.DataFrame(propensity, columns=list(map(sample.arm_name, sample.arms)))
            return cls(table.melt(var_name="level", value_name="propensity")).plot(ax)
        names = ["control", "treated"] if len(sample.arms) > 1 else ["missing", "observed"]
        arm = np.array(names)[sample.treatment]
        return cls(pd.DataFrame({"arm": arm, "propensity": propensity})).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        is_binary = "arm" in self.data
        for name, rows in self.data.groupby("arm" if is_binary else "level", sort=is_binary):
            counts, edges = np.histogram(rows["propensity"], bins=40, range=(0, 1))
            if not is_binary:
                ax.stairs(counts / len(rows), edges, label=as_text(name))
                continue
            side = 1 if name in ("treated", "observed") else -1
            label = f"{name} ({len(rows):,} rows)"
            ax.stairs(
                side * counts / len(rows), edges, fill=True, color=_COLOURS[name], label=label
            )
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):.3g}%")
        ax.set(xlabel="Propensity, P(T = 1 | X)", ylabel="Share of the arm", xlim=(0, 1))
        if not is_binary:
            ax.set(xlabel="Chance of the level, given X", ylabel="Share of all rows")
        ax.legend(frameon=False)


class BalanceDisplay(RowDisplay):
    """Standardised mean differences of the covariates, before and after weighting."""

    @classmethod
    def from_estimator(
        cls, estimator: Learner, X: Table, *, ax: "Axes | None" = None, max_rows: int = 20
    ) -> Self:
        """Plot the ``max_rows`` least balanced columns of the X that was fitted."""
        balance = estimator.diagnostics(X).balance.abs()
        worst = np.argsort(-balance.max(axis=1).to_numpy(), kind="stable")[:max_rows]
        return cls(balance.iloc[worst]).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        rows = self._label_rows(ax, self.data.index)
        ax.axvline(0.1, color="0.5", linewidth=0.8, linestyle="--")
        ax.plot(self.data["before"], rows, "o", color="0.5", fillstyle="none", label="Unweighted")
        ax.plot(self.data["after"], rows, "o", label="Weighted")
        ax.set_xlabel("Absolute standardised mean difference")
        ax.legend(frameon=False, loc="lower right")


class StackingDisplay(RowDisplay):
    """The weight of each library member."""

    @classmethod
    def from_estimator(cls, estimator: Learner, *, ax: "Axes | None" = None) -> Self:
        """Plot the weights of a causal estimator, or of a SuperLearner."""
        if hasattr(estimator, "weights_"):
            return cls(pd.concat({"library": estimator.summary()}, names=["model"])).plot(ax)
        _require(estimator, "stacking_weights_", "an estimator that fitted its own learners")
        return cls(estimator.stacking_weights_).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        rows = np.array(self._label_rows(ax, self.data.index.get_level_values("learner")))
        models = self.data.index.get_level_values("model")
        for model in models.unique():
            ax.barh(rows[models == model], self.data["weight"][models == model], label=model)
        ax.set(xlabel="Stacking weight", xlim=(0, 1))
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


class ConditionalEffectDisplay(Display):
    """The distribution of the conditional effect over the rows."""

    @classmethod
    def from_estimator(
        cls, estimator: Learner, X: Table = None, *, ax: "Axes | None" = None
    ) -> Self:
        """Plot ``predict(X)``, or with no X a ``TreatmentEffectVariance``'s held-out effects."""
        if X is None:
            _require(estimator, "conditional_effects_", "X, or a TreatmentEffectVariance")
        else:
            _require(estimator, "predict", "an estimator of means")
        effects = estimator.conditional_effects_ if X is None else estimator.predict(X)
        if effects.ndim == 1:
            return cls(pd.DataFrame({"effect": effects})).plot(ax)
        table = pd.DataFrame(effects, columns=estimator.summary().index)
        return cls(table.melt(value_name="effect")).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        effects = self.data["effect"]
        varies = np.ptp(effects.to_numpy()) > 1e-9 * effects.abs().max()
        span = None if varies else effects.mean() + np.array([-1, 1]) * (abs(effects.mean()) or 1)
        bins = np.histogram_bin_edges(effects, 30, span).tolist()
        if "level" in self.data:
            for level, own in effects.groupby(self.data["level"], sort=False):
                ax.hist(own, bins, histtype="step", label=as_text(level))
        else:
            ax.hist(effects, bins)
            ax.axvline(effects.mean(), color="black", linewidth=1, label="Mean")
        ax.set(xlabel="Conditional effect under the initial fit", ylabel="Rows")
        ax.legend(frameon=False)


def _require(estimator: Learner, attribute: str, what: str) -> None:
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        raise ValueError(f"This plot needs {what}; got {type(estimator).__name__}.")
