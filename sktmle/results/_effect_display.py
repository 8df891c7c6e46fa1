"""The plot of estimates with their intervals."""

from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sktmle._typing import Array, Axes, Learner
from sktmle.results._display import (
    RowDisplay,
    as_text,
    joined_texts,
    label_columns,
    number_tick,
    percent_tick,
)
from sktmle.results._tests import Tests

_AXES = {
    "quantile": "Quantile level",
    "threshold": "Threshold",
    "horizon": "Horizon",
    "dose": "Dose",
}
_GREY = "0.6"  # of subgroups that are too small
_MOST_CURVES = 6  # more would hide one another, and get a line each
_MOST_BANDS = 2  # more would blur into one
_DWARFED = 10  # times the reach of one quantile's intervals, beyond which another's would hide them
_UNNAMED = "level", "group", "name", "outcome"
_MOST_TICKS = 9  # so that each decile gets one
_OF_LIFTS = "Lift in each outcome"
_OF_VARIANCE = ["Average effect", "Its standard deviation\nover rows"]


class EffectDisplay(RowDisplay):
    """Estimates with their intervals; against the quantile or threshold, with a band."""

    _label, _kind = "Effect", "interval"
    _after_gaps: tuple[float, ...] = ()

    def __init__(self, data: pd.DataFrame, level: float = 0.95, null: float | None = 0.0) -> None:
        super().__init__(data)
        self.level = level
        self.null = null

    @classmethod
    def from_estimator(
        cls, estimator: Learner, *, ax: Axes | None = None, level: float = 0.95
    ) -> Self:
        """Plot the estimates of a fitted estimator, or an ``Estimates``."""
        return cls._of(estimator, Tests(level)).plot(ax)

    @classmethod
    def _of(cls, estimator: Learner, tests: Tests) -> Self:
        estimates = estimator._estimates()
        if estimates._has_mixed_units and estimates._null == 0:
            lifts = (own := estimator._with_values())._lifts(tests)
            if np.array_equal(lifts["estimate"].isna(), np.isnan(own.estimate_)):
                return cls._of_lifts(own._in_order(lifts), tests)
        data, band = estimator._summary(tests), estimator._tested(tests, simultaneous=True)
        data = data.assign(band_lower=band["ci_lower"], band_upper=band["ci_upper"])
        display = cls(estimates._in_order(data), tests.level, estimates._null)
        display._label, display._kind = estimates._label, tests.kind
        if data.index.names[-1] == "dose":
            display._after_gaps = estimates._after_gaps
        return display

    @classmethod
    def _of_lifts(cls, lifts: pd.DataFrame, tests: Tests) -> Self:
        display = cls(lifts, tests.level)
        display._label, display._kind = _OF_LIFTS, tests.kind
        return display

    def _curves(self) -> dict[str, pd.DataFrame]:
        """The estimates of each level or subgroup along their axis, if they are drawn so."""
        index = self.data.index
        if index.names[-1] not in _AXES or "" in index.unique(-1) or "band_lower" not in self.data:
            return {}
        if index.nlevels == 1:
            return {"Estimate": self.data.sort_index()}
        outer = index.droplevel(-1)
        if outer.is_unique or outer.nunique() > _MOST_CURVES:
            return {}
        data = self.data.set_axis(index.get_level_values(-1))
        return {as_text(name): data[outer.isin([name])].sort_index() for name in outer.unique()}

    def _linear_range(self) -> float:
        """Where a tail's intervals would dwarf the median's in each group: a power of ten, beyond
        which the scale is logarithmic. Otherwise 0."""
        index = self.data.index
        if index.nlevels == 1 or index.names[-1] != "quantile" or self.null != 0:
            return 0.0
        ends = self.data[["ci_lower", "ci_upper"]].abs().max(axis=1)
        reach = ends[np.isfinite(ends) & (ends > 0)].groupby(level="quantile").median()
        return (
            10 ** np.floor(np.log10(reach.min())) if reach.max() > _DWARFED * reach.min() else 0.0
        )

    def _height(self) -> float:
        return 4.0 if self._curves() else super()._height()

    def _draw(self, ax: Axes) -> None:
        from matplotlib.ticker import FixedLocator

        curves, share = self._curves(), f"{100 * self.level:g}%"
        if self.null is not None:
            (ax.axhline if curves else ax.axvline)(self.null, color="0.5", linewidth=0.8)
        axis, label = ax.yaxis if curves else ax.xaxis, as_text(self._label)
        if unit := self._linear_range():
            (ax.set_yscale if curves else ax.set_xscale)("symlog", linthresh=unit, linscale=0.7)
            powers = unit * 10.0 ** np.arange(20)
            axis.set_major_locator(FixedLocator(np.r_[-powers[::-1], 0, powers].tolist()))
            axis.set_major_formatter(number_tick)
            label += " (signed log scale)"
        if self._label.startswith("Lift in"):
            axis.set_major_formatter(percent_tick)
        if not curves:
            self._draw_rows(ax)
            ax.set_xlabel(f"{label}, with {share} {self._kind}")
            return
        points = self.data.index.unique(-1)
        is_tail = points.name == "quantile" and _evenness(logit(points)) > 1.2 * _evenness(points)
        spacing = (logit, expit) if is_tail else (np.asarray, np.asarray)
        if is_tail:
            ax.set_xscale("logit")
            ax.minorticks_off()
        if is_tail or len(points) <= _MOST_TICKS:
            ticks = np.sort(points)[:: 1 + (len(points) - 1) // _MOST_TICKS]
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        has_bands = len(curves) <= _MOST_BANDS
        for k, (name, data) in enumerate(curves.items()):
            # Curves stand a little apart, so that their intervals do not hide one another.
            x = spacing[0](data.index.to_numpy())
            step = np.ptp(x) * min(_evenness(x) / (len(curves) + 2), 0.025)
            x = spacing[1](x + (k - (len(curves) - 1) / 2) * step)
            colour, hidden = f"C{k}", "_" if len(curves) > 1 else ""  # from the legend
            # The data say nothing of the doses in a gap, and a NaN keeps lines out of it.
            gaps = data.index.searchsorted(self._after_gaps)
            broken = partial(np.insert, obj=gaps, values=np.nan, axis=0)
            if len(data) > 1 and has_bands:
                band = _drawn(data[["band_lower", "band_upper"]], self.data)
                ax.fill_between(
                    broken(data.index.to_numpy(float)),
                    *broken(band).T,
                    color=colour,
                    alpha=0.15,
                    lw=0,
                    label=f"{hidden}{share} simultaneous band",
                )
            ends = _drawn(data[["ci_lower", "ci_upper"]], self.data).T
            ax.vlines(x, *ends, color=colour, linewidth=1.2, label=f"{hidden}{share} {self._kind}")
            for name_of_end, end, arrow in zip(("ci_lower", "ci_upper"), ends, "v^", strict=True):
                if (is_open := np.isinf(data[name_of_end].to_numpy())).any():
                    ax.scatter(x[is_open], end[is_open], color=colour, marker=arrow)
            line = broken(np.column_stack([x, data["estimate"]]))
            ax.plot(*line.T, "o-", color=colour, markersize=4, label=name)
            ax.scatter(x[_is_small(data)], data["estimate"][_is_small(data)], c=_GREY, zorder=3)
        ax.set(xlabel=_AXES[self.data.index.names[-1]], ylabel=label)
        if "point_mass" in self.data and self.data["point_mass"].all():
            title = "Every quantile sits on a value that many rows share"
            ax.set_title(title, fontsize="medium")
        title = f"With {share} intervals{' and band' if has_bands else ''}"
        if names := tuple(name for name in self.data.index.names[:-1] if name not in _UNNAMED):
            title += f"\nby {as_text(names)}"
        ax.legend(frameon=False, title=title if hidden else "")

    def _draw_rows(self, ax: Axes) -> None:
        data = self.data
        if data.index.tolist() == ["ate", "vte", "sqrt_vte"]:  # a variance is in another unit
            data = data.drop("vte").set_axis(pd.Index(_OF_VARIANCE, name="parameter"))
        if self._label == _OF_LIFTS and (columns := label_columns(data.index)):
            names = joined_texts([texts for _, texts in columns], ", ")
            data = data.set_axis(pd.Index(names, name="parameter"))
        elif self._linear_range():  # like is then set beside like
            data = data.iloc[
                np.argsort(pd.factorize(data.index.get_level_values(-1))[0], kind="stable")
            ]
        rows = np.array(self._label_rows(ax, data.index))
        small, ends = _is_small(data), data[["ci_lower", "ci_upper"]].to_numpy()
        ax.scatter(data["estimate"], rows, c=np.where(small, _GREY, "C0").tolist(), zorder=2)
        is_bounded = np.isfinite(ends)
        plain = ~small & (is_bounded.sum(axis=1) >= 2 - ("one-sided" in self._kind))
        # An interval that is unbounded or not to be trusted must not set the scale.
        known = np.where(is_bounded, ends, data[["estimate"]])[plain]
        ax.update_datalim(np.column_stack([known.ravel(), rows[plain].repeat(2)]))
        ax.autoscale_view(scaley=False)
        limits = ax.get_xlim()
        ax.hlines(rows[plain], *ends[plain].clip(*limits).T)
        left, right = ends[~plain].clip(*limits).T
        ax.hlines(rows[~plain], left, right, colors=_GREY, linestyles="dotted")
        if np.any(~plain & ~np.isnan(ends[:, 0])):
            ax.set_title(
                "A dotted interval is unbounded, or rests on too few rows", fontsize="medium"
            )
        ax.set(xlim=limits, ylabel=as_text(tuple(n for n in data.index.names if n != "parameter")))


def _evenness(points: Array) -> float:
    """The narrowest gap between them, as a share of their range."""
    ordered = np.sort(points)
    return float(np.diff(ordered).min() / np.ptp(ordered)) if len(points) > 1 else 1.0


def _is_small(data: pd.DataFrame) -> Array:
    return np.asarray(data.get("too_small", np.zeros(len(data), dtype=bool)))


def _drawn(ends: pd.DataFrame, data: pd.DataFrame) -> Array:
    """An end that is unbounded is drawn a little past all the others, where it gets an arrow."""
    values = data[["estimate", "band_lower", "band_upper"]].to_numpy()
    known = np.r_[values[np.isfinite(values)], 0]
    margin = np.ptp(known) / 10
    return np.asarray(ends.to_numpy().clip(known.min() - margin, known.max() + margin))
