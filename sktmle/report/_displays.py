"""Plots, in the style of scikit-learn's Displays."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

_COLOURS = {
    "control": "tab:orange",
    "treated": "tab:blue",
    "observed": "tab:blue",
    "missing": "tab:orange",
}


class _Display(ABC):
    """Holds the plotted numbers in ``data``, and after ``plot`` also ``ax_`` and ``figure_``."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data

    def plot(self, ax: Any = None) -> Self:
        """Draw on these axes, or on a new figure."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: install sktmle's plot extra.") from error
            _, ax = pyplot.subplots(figsize=(6.4, self._height()), layout="constrained")
        self._draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _height(self) -> float:
        return 4.0

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


class _RowDisplay(_Display):
    """One line of the plot for each row of the data."""

    def _height(self) -> float:
        return 1.4 + 0.27 * len(self.data)

    def _label_rows(self, ax: Any, labels: Any) -> range:
        ax.set_yticks(range(len(labels)), [str(label).replace("$", r"\$") for label in labels])
        ax.set_ylim(len(labels) - 0.5, -0.5)
        return range(len(labels))


class EffectDisplay(_RowDisplay):
    """Estimates with their intervals; against the quantile, with a simultaneous band."""

    def __init__(self, data: pd.DataFrame, level: float = 0.95, null: float | None = 0.0) -> None:
        super().__init__(data)
        self.level = level
        self.null = null

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, level: float = 0.95) -> Self:
        """Plot a fitted estimator's estimates."""
        data = estimator.summary(level)
        data[["band_lower", "band_upper"]] = estimator.conf_int(level, simultaneous=True)
        null = float(estimator._inference.log_scale) if len(estimator._arms) > 1 else None
        return cls(data, level, null).plot(ax)

    def _height(self) -> float:
        return 4.0 if self.data.index.name == "quantile" else super()._height()

    def _draw(self, ax: Any) -> None:
        by_quantile = self.data.index.name == "quantile"
        data = self.data.sort_index() if by_quantile else self.data
        label = f"{100 * self.level:g}% interval"
        if self.null is not None:
            (ax.axhline if by_quantile else ax.axvline)(self.null, color="0.5", linewidth=0.8)
        if not by_quantile:
            rows = self._label_rows(ax, data.index)
            ax.hlines(rows, data["ci_lower"], data["ci_upper"])
            ax.plot(data["estimate"], rows, "o")
            ax.set_xlabel(f"Estimate and {label}")
            return
        if len(data) > 1:
            band = f"{100 * self.level:g}% simultaneous band"
            ax.fill_between(
                data.index, data["band_lower"], data["band_upper"], alpha=0.18, label=band
            )
        ax.vlines(data.index, data["ci_lower"], data["ci_upper"], linewidth=1.2, label=label)
        ax.plot(data.index, data["estimate"], "o-", markersize=4, label="Estimate")
        ax.set(
            xlabel="Quantile level", ylabel="Quantile of Y" if self.null is None else "Effect on Y"
        )
        ax.legend(frameon=False)


class DistributionDisplay(_Display):
    """The counterfactual distribution functions behind a quantile estimator."""

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot each arm's doubly robust CDF."""
        _require(estimator, "_curves", "a quantile estimator")
        names = map(estimator._rows.arm_name, estimator._arms)
        tables = [
            pd.DataFrame({"arm": name, "y": points, "cdf": cdf})
            for name, (points, cdf) in zip(names, estimator._curves, strict=True)
        ]
        return cls(pd.concat(tables, ignore_index=True)).plot(ax)

    def _draw(self, ax: Any) -> None:
        for name, curve in self.data.groupby("arm", sort=False):
            y, cdf = np.r_[curve["y"].iloc[0], curve["y"]], np.r_[0, curve["cdf"]]
            label = (
                "Y, had all been seen"
                if name == "observed"
                else f"Y under {name.replace('treated', 'treatment')}"
            )
            ax.step(y, cdf, where="post", color=_COLOURS[name], label=label)
        # The outer 1% of a heavy tail would squeeze the rest against the axis.
        low = self.data.query("cdf >= 0.01")["y"].min()
        high = self.data.query("cdf <= 0.99")["y"].max()
        if high > low:
            ax.set_xlim(low - (high - low) / 20, high + (high - low) / 20)
        ax.set(xlabel="y", ylabel="P(Y ≤ y)")
        ax.legend(frameon=False, loc="lower right")


class OverlapDisplay(_Display):
    """The propensities of the two arms, back to back."""

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the propensities before clipping."""
        check_is_fitted(estimator)
        names = ["control", "treated"] if len(estimator._arms) > 1 else ["missing", "observed"]
        arm = np.array(names)[estimator._rows.treatment]
        return cls(pd.DataFrame({"arm": arm, "propensity": estimator.raw_propensity_})).plot(ax)

    def _draw(self, ax: Any) -> None:
        for name, rows in self.data.groupby("arm"):
            counts, edges = np.histogram(rows["propensity"], bins=40, range=(0, 1))
            side = 1 if name in ("treated", "observed") else -1
            label = f"{name} ({len(rows):,} rows)"
            ax.stairs(
                side * counts / len(rows), edges, fill=True, color=_COLOURS[name], label=label
            )
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):.3g}%")
        ax.set(xlabel="Propensity, P(T = 1 | X)", ylabel="Share of the arm", xlim=(0, 1))
        ax.legend(frameon=False)


class BalanceDisplay(_RowDisplay):
    """Standardised mean differences of the covariates, before and after weighting."""

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None, max_rows: int = 20) -> Self:
        """Plot the ``max_rows`` least balanced columns of the X that was fitted."""
        balance = estimator.diagnostics(X).balance.abs()
        worst = np.argsort(-balance.max(axis=1).to_numpy(), kind="stable")[:max_rows]
        return cls(balance.iloc[worst]).plot(ax)

    def _draw(self, ax: Any) -> None:
        rows = self._label_rows(ax, self.data.index)
        ax.axvline(0.1, color="0.5", linewidth=0.8, linestyle="--")
        ax.plot(self.data["before"], rows, "o", color="0.5", fillstyle="none", label="Unweighted")
        ax.plot(self.data["after"], rows, "o", label="Weighted")
        ax.set_xlabel("Absolute standardised mean difference")
        ax.legend(frameon=False, loc="lower right")


class StackingDisplay(_RowDisplay):
    """The weight of each library member."""

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the weights of a causal estimator, or of a SuperLearner."""
        if hasattr(estimator, "weights_"):
            return cls(pd.concat({"library": estimator.summary()}, names=["model"])).plot(ax)
        _require(estimator, "stacking_weights_", "an estimator that fitted its own learners")
        return cls(estimator.stacking_weights_).plot(ax)

    def _draw(self, ax: Any) -> None:
        rows = np.array(self._label_rows(ax, self.data.index.get_level_values("learner")))
        models = self.data.index.get_level_values("model")
        for model in models.unique():
            ax.barh(rows[models == model], self.data["weight"][models == model], label=model)
        ax.set(xlabel="Stacking weight", xlim=(0, 1))
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


class ConditionalEffectDisplay(_Display):
    """The distribution of the conditional effect over the rows."""

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any = None, *, ax: Any = None) -> Self:
        """Plot ``predict(X)``, or with no X a ``TreatmentEffectVariance``'s held-out effects."""
        if X is None:
            _require(estimator, "conditional_effects_", "X, or a TreatmentEffectVariance")
        effects = estimator.conditional_effects_ if X is None else estimator.predict(X)
        return cls(pd.DataFrame({"effect": effects})).plot(ax)

    def _draw(self, ax: Any) -> None:
        effects = self.data["effect"]
        varies = np.ptp(effects.to_numpy()) > 1e-9 * effects.abs().max()
        ax.hist(
            effects,
            bins=30,
            range=None
            if varies
            else effects.mean() + np.array([-1, 1]) * (abs(effects.mean()) or 1),
        )
        ax.axvline(effects.mean(), color="black", linewidth=1, label="Mean")
        ax.set(xlabel="Conditional effect under the initial fit", ylabel="Rows")
        ax.legend(frameon=False)


def _require(estimator: Any, attribute: str, what: str) -> None:
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        raise ValueError(f"This plot needs {what}; got {type(estimator).__name__}.")
