"""The plot of estimates with their intervals."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from sktmle._typing import Array, Learner
from sktmle.report._display_base import RowDisplay, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_AXES = {"quantile": "Quantile level", "threshold": "Threshold"}
_GREY = "0.6"  # of subgroups that are too small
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
            ax.scatter(x[_is_small(data)], data["estimate"][_is_small(data)], c=_GREY, zorder=3)
        axis = _AXES[self.data.index.names[-1]]
        ax.set(xlabel=axis, ylabel="Value in the arm" if self.null is None else "Effect")
        ax.legend(frameon=False, title=f"With {share} intervals and band" * (len(curves) > 1))

    def _draw_rows(self, ax: "Axes") -> None:
        data, rows = self.data, np.array(self._label_rows(ax, self.data.index))
        small, ends = _is_small(data), data[["ci_lower", "ci_upper"]].to_numpy()
        ax.scatter(data["estimate"], rows, c=np.where(small, _GREY, "C0").tolist(), zorder=2)
        plain = ~small & np.isfinite(ends).all(axis=1)
        ax.hlines(rows[plain], ends[plain, 0], ends[plain, 1])
        # An interval that is unbounded or not to be trusted must not set the scale.
        limits = ax.get_xlim()
        left, right = ends[~plain].clip(*limits).T
        ax.hlines(rows[~plain], left, right, colors=_GREY, linestyles="dotted")
        ax.set(xlim=limits, ylabel=as_text(tuple(n for n in data.index.names if n != "parameter")))


def _is_small(data: pd.DataFrame) -> Array:
    return np.asarray(data.get("too_small", np.zeros(len(data), dtype=bool)))
