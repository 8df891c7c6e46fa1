"""The plot of the adjusted survival curves."""

from typing import Any, Self

import numpy as np
import pandas as pd

from sktmle._typing import Axes, Learner
from sktmle.analysis import Fit, fit_of, survival_curves
from sktmle.exceptions import held_warnings
from sktmle.report._displays import require
from sktmle.results import ARM_COLOURS, Display, as_text, check_level, percent_tick

_LINE = 13  # points between the lines of the table under the plot


class SurvivalDisplay(Display):
    """Each arm's adjusted survival curve, with a simultaneous band and the numbers at risk."""

    _time, _level = "time", 0.95
    _exits: dict[str, np.ndarray] = {}  # each arm's sorted times

    @classmethod
    def from_estimator(
        cls, estimator: Learner, *, ax: Axes | None = None, level: float = 0.95
    ) -> Self:
        """Plot the ``curves()`` of any of the three estimators of survival."""
        require(estimator, "curves", "an estimator of survival")
        check_level(level)
        return cls._of(fit_of(estimator, "This plot"), level).plot(ax)

    @classmethod
    def _of(cls, fit: Fit, level: float = 0.95) -> Self:
        design = fit.design
        with held_warnings():  # the fit has given those that bear on its own horizon
            curves = survival_curves(fit)
        table, tables, exits = curves.summary(level, simultaneous=True), [], {}
        for arm in design.levels.listed(design.arms):
            label = design.levels.labels[arm]
            name = label if isinstance(label, str) else design.arm_name(arm)
            own = table.iloc[np.array_split(np.arange(len(table)), len(design.arms))[arm]]
            times, exits[name] = own.index.get_level_values(-1), np.sort(fit.outcome.values_in(arm))
            columns = {
                "arm": name,
                "time": times,
                "survival": own["estimate"].to_numpy(),
                "band_lower": own["ci_lower"].to_numpy(),
                "band_upper": own["ci_upper"].to_numpy(),
                "at_risk": len(exits[name]) - exits[name].searchsorted(times),
            }
            tables.append(pd.DataFrame(columns))
        display = cls(pd.concat(tables, ignore_index=True))
        display._time, display._level, display._exits = fit.outcome.name, level, exits
        return display

    def _height(self) -> float:
        return 4.2 + 0.2 * len(self._exits)

    def _draw(self, ax: Axes) -> None:
        arms = dict(list(self.data.groupby("arm", sort=False)))
        is_binary, end = set(arms) <= set(ARM_COLOURS), self.data["time"].max()
        colours = {name: ARM_COLOURS[name] if is_binary else f"C{k}" for k, name in enumerate(arms)}
        # Steps are right only if no event falls between the times that are drawn.
        is_stepped = (
            np.isin(np.concatenate([*self._exits.values()]), self.data["time"]).mean() > 0.5
        )
        for name, curve in arms.items():
            ax.plot(
                np.r_[0, curve["time"]],
                np.r_[1, curve["survival"]],
                drawstyle="steps-post" if is_stepped else "default",
                color=colours[name],
                label=f"Under {'treatment' if is_binary and name == 'treated' else as_text(name)}",
            )
            band = curve["time"], curve["band_lower"], curve["band_upper"]
            ax.fill_between(
                *band, step="post" if is_stepped else None, color=colours[name], alpha=0.2, lw=0
            )
        ax.set(xlim=(0, 1.02 * end or 1), xlabel=as_text(self._time), ylabel="Share with no event")
        ax.yaxis.set_major_formatter(percent_tick)
        ax.legend(frameon=False, title=f"With a {100 * self._level:g}% simultaneous band")
        ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= end]

        def write(text: str, x: float, line: float, dx: float = 0, **style: Any) -> None:
            style |= {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
            ax.annotate(text, (x, 0), (dx, -_LINE * line), **style)

        write("Rows at risk", 0, 3.1, ha="left", dx=-10)
        for k, (name, exits) in enumerate(self._exits.items()):
            write(as_text(name, 12), 0, 4.3 + k, ha="right", dx=-24, color=colours[name])
            for tick, gone in zip(ticks, exits.searchsorted(ticks), strict=True):
                write(f"{len(exits) - gone:,}", tick, 4.3 + k, ha="center", color=colours[name])
