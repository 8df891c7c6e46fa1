"""The plot of estimates with their intervals."""

from typing import TYPE_CHECKING, Self

import pandas as pd

from sktmle._typing import Learner
from sktmle.report._display_base import RowDisplay, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_AXES = {"quantile": "Quantile level", "threshold": "Threshold"}
_MOST_CURVES = 6  # more would hide one another, and get a line each


class EffectDisplay(RowDisplay):
    """Estimates with their intervals; against the quantile or threshold, with a band."""

    def __init__(self, data: pd.DataFrame, level: float = 0.95, null: float | None = 0.0) -> None:
        super().__init__(data)
        self.level = level
        self.null = null

    @classmethod
    def from_estimator(
        cls, estimator: Learner, *, ax: "Axes | None" = None, level: float = 0.95
    ) -> Self:
        """Plot the estimates of a fitted estimator, or an ``Estimates``."""
        estimates = estimator._estimates()
        data = estimates.summary(level)
        data[["band_lower", "band_upper"]] = estimates.conf_int(level, simultaneous=True)
        return cls(data, level, estimates._null).plot(ax)

    def _curves(self) -> dict[str, pd.DataFrame]:
        """The estimates of each level or subgroup along their axis, if they are drawn so."""
        index = self.data.index
        if index.names[-1] not in _AXES:
            return {}
        if index.nlevels == 1:
            return {"Estimate": self.data.sort_index()}
        outer = index.droplevel(-1)
        if outer.is_unique or outer.nunique() > _MOST_CURVES:
            return {}
        data = self.data.set_axis(index.get_level_values(-1))
        return {as_text(name): data[outer.isin([name])].sort_index() for name in outer.unique()}

    def _height(self) -> float:
        return 4.0 if self._curves() else super()._height()

    def _draw(self, ax: "Axes") -> None:
        curves, share = self._curves(), f"{100 * self.level:g}%"
        if self.null is not None:
            (ax.axhline if curves else ax.axvline)(self.null, color="0.5", linewidth=0.8)
        if not curves:
            self._draw_rows(ax)
            ax.set_xlabel(f"Estimate and {share} interval")
            return
        for k, (name, data) in enumerate(curves.items()):
            # Curves stand a little apart, so that their intervals do not hide one another.
            x = data.index + (k - (len(curves) - 1) / 2) * (data.index[-1] - data.index[0]) / 100
            colour, hidden = f"C{k}", "_" * (len(curves) > 1)
            if len(data) > 1:
                band, label = data[["band_lower", "band_upper"]], f"{share} simultaneous band"
                ax.fill_between(
                    data.index,
                    *band.T.to_numpy(),
                    color=colour,
                    alpha=0.15,
                    lw=0,
                    label=hidden + label,
                )
            ends = data[["ci_lower", "ci_upper"]].T.to_numpy()
            ax.vlines(x, *ends, color=colour, linewidth=1.2, label=f"{hidden}{share} interval")
            ax.plot(x, data["estimate"], "o-", color=colour, markersize=4, label=name)
        axis = _AXES[self.data.index.names[-1]]
        ax.set(xlabel=axis, ylabel="Value in the arm" if self.null is None else "Effect")
        ax.legend(frameon=False, title=f"With {share} intervals and band" * (len(curves) > 1))

    def _draw_rows(self, ax: "Axes") -> None:
        data = self.data
        rows = self._label_rows(ax, data.index)
        colours = ["0.6" if small else "C0" for small in data.get("too_small", [False] * len(data))]
        ends = data[["ci_lower", "ci_upper"]]
        ax.hlines(rows, ends["ci_lower"], ends["ci_upper"], colors=colours)
        ax.scatter(data["estimate"], rows, c=colours, zorder=2)
        limits = ax.get_xlim()
        # An interval with no bound runs to the edge.
        unbounded = ends.abs().max(axis=1).to_numpy() == float("inf")
        left, right = ends[unbounded].clip(*limits).T.to_numpy()
        ax.hlines([row for row in rows if unbounded[row]], left, right, linestyles="dotted")
        ax.set_xlim(limits)
