"""What the tools return: tables that can explain themselves, and the plots of bounds."""

import numpy as np
import pandas as pd

from sktmle._typing import Axes
from sktmle.checks import number
from sktmle.results import Display, as_text

NOT_SIGNIFICANT = " (it is not significant even with no confounder)"


class SensitivityTable(pd.DataFrame):
    """A data frame that can say what it means. Any table made from it is a plain one."""

    _metadata = ["_sentence"]
    _sentence: str

    def explain(self) -> str:
        """The result in one sentence."""
        return self._sentence


def check_null(null: float) -> float:
    if not (np.ndim(null) == 0 and np.asarray(null).dtype.kind in "iuf" and np.isfinite(null)):
        raise ValueError(f"null must be a finite number; got {null!r}.")
    return float(null)


class ConfoundingDisplay(Display):
    """Contours of a bound over the two shares, with some confounders marked."""

    def __init__(self, data: pd.DataFrame, marks: pd.DataFrame, null: float, title: str) -> None:
        super().__init__(data)
        self.marks = marks
        self.null = null
        self.title = title

    def _height(self) -> float:
        return 5.0

    def _draw(self, ax: Axes) -> None:
        from matplotlib.ticker import MaxNLocator, PercentFormatter

        values, axes = self.data.to_numpy(), (self.data.columns, self.data.index)
        if (low := values.min()) < (high := values.max()):
            levels = np.array(MaxNLocator(9).tick_values(low, high))
            levels = levels[np.abs(levels - self.null) > (high - low) / 50]
            lines = ax.contour(*axes, values, levels, colors="0.45", linewidths=0.8, linestyles="-")
            ax.clabel(lines, fmt=number, fontsize=8)
        if low < self.null < high:
            ax.contour(*axes, values, [self.null], colors="C3", linewidths=2)
            ax.plot([], [], color="C3", linewidth=2, label=f"It reaches {number(self.null)}")
        for k, (name, (outcome, treatment)) in enumerate(self.marks.iterrows()):
            style = ["oC0", "DC3"][k] if k < 2 else f"^C{(1, 2, 4, 5, 6, 8, 9)[(k - 2) % 7]}"
            ax.plot(treatment, outcome, style, label=as_text(name), clip_on=False, zorder=3)
        ax.set(xlim=(0, axes[0][-1]), ylim=(0, axes[1][-1]), title=as_text(self.title))
        ax.set_xlabel("treatment_share: the confounder's part in the inverse weights")
        ax.set_ylabel("outcome_share: its part in the residuals of Y")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        ax.legend(loc="upper right", framealpha=0.95)


class OddsBoundsDisplay(Display):
    """Bounds against the odds ratio; or for several quantiles, a band for each odds ratio."""

    def __init__(
        self,
        data: pd.DataFrame,
        level: float = 0.95,
        null: float | None = 0.0,
        label: str = "Effect",
    ) -> None:
        super().__init__(data)
        self.label = label
        self.level = level
        self.null = null

    def _draw(self, ax: Axes) -> None:
        axes = [name for name in self.data.index.names if name in ("odds_ratio", "quantile")]
        data = self.data.sort_values(axes, kind="stable")  # the levels keep their order
        names = list(data.index.names)
        by_quantile = "quantile" in names and len(data.index.unique("quantile")) > 1
        along = "quantile" if by_quantile else "odds_ratio"
        others = [name for name in names if name != along and len(data.index.unique(name)) > 1]
        curves = dict(list(data.groupby(others, sort=False))) if others else {(): data}
        if self.null is not None:
            ax.axhline(self.null, color="0.5", linewidth=0.8)
        for k, (key, rows) in enumerate(curves.items()):
            x, colour = rows.index.get_level_values(along), f"C{k % 10}"
            parts = [
                f"Odds ratio {value:g}" if name == "odds_ratio" else value
                for name, value in zip(others, key, strict=True)
            ]
            label = as_text(tuple(parts)) or "Bounds"
            ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(x, rows["lower"], "o-", color=colour, markersize=3, label=label)
            ax.plot(x, rows["upper"], "o-", color=colour, markersize=3)
            ax.plot(x, rows[["ci_lower", "ci_upper"]], "_:", color=colour, linewidth=1)
        ax.plot([], [], ":", color="0.3", label=f"{100 * self.level:g}% interval")
        if not by_quantile and len(curves) == 1 and self.null is not None:
            value = data["breaking_odds_ratio"].iloc[0]
            if x.min() < value <= x.max():
                ax.plot(value, self.null, "DC3", label=f"Breaks at {number(value)}")
        ax.set_xlabel("Quantile level" if by_quantile else "Odds ratio of the hidden confounder")
        ax.set_ylabel(as_text(self.label))
        ax.legend(frameon=False)
