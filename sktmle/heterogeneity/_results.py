"""What the tools return."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from sktmle._typing import Axes
from sktmle.checks import concentration_message
from sktmle.exceptions import InfluenceWarning, SmallSampleWarning, warn
from sktmle.inference import Inference, Splits, equality_test
from sktmle.inputs import Outcome
from sktmle.results import Display, Estimates, as_text


class Findings(Estimates):
    """Estimates that can say what they mean."""

    _sentence: str

    @classmethod
    def _from_values(cls, splits: Splits, index: pd.Index, outcome: Outcome, label: str) -> Self:
        found = cls._of(splits, index, outcome.design, flags={}, null=0.0, label=label)
        is_small = [value.is_fragile for value in splits[0]] | np.isnan(found.stderr_)
        if is_small.any():
            found._flags["too_small"] = is_small
            message = (
                f"The estimates {index[is_small].tolist()} rest on too few rows or events in some "
                "arm for their intervals to be trusted."
            )
            warn(message, SmallSampleWarning)
        if not is_small.all():
            influence, index = found.influence_[:, ~is_small], index[~is_small]
            if message := concentration_message(outcome, influence, index=index):
                warn(message, InfluenceWarning)
        return found

    def explain(self) -> str:
        """The result in words, with 95% intervals."""
        return self._sentence

    def _p_value(self, level: Hashable) -> float:
        """That of the test of equality, for one level of a treatment that has several."""
        p_values = self.equality_test()["p_value"]
        return float(p_values.iloc[0] if level is None else p_values.loc[level])

    def _by_level(self) -> dict[Hashable, pd.DataFrame]:
        """The summary's rows for each level of a treatment that has several."""
        table = self._levels.ordered(self.summary())
        if "level" not in table.index.names:
            return {None: table}
        return {
            label: rows.droplevel("level") if rows.index.nlevels > 1 else rows
            for label, rows in table.groupby(level="level", sort=False)
        }


class Projection(Findings):
    """What ``linear_projection`` returns."""

    def equality_test(self) -> pd.DataFrame:
        """The test that all the slopes are zero, as they are if the effect is equal for everyone.

        The table has statistic, df and p_value, with a row for each level of the treatment.
        """
        index = self._index
        columns = np.arange(len(index)).reshape(index.get_level_values(0).nunique(), -1).T
        # An exact zero takes the intercept's place, and all are put in units of their errors.
        stderr = np.ones(len(index))
        stderr[columns[:, 0]] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = stderr * np.nan_to_num(self.estimate_ / self.stderr_)
        inference = replace(self._inference, estimate=estimate, stderr=stderr)
        labels = index[: len(columns)].droplevel(0) if index.nlevels > 1 else index.names
        rows = [equality_test(inference, positions) for positions in columns]
        return pd.DataFrame(rows, labels, ["statistic", "df", "p_value"])


class Ranking(Findings):
    """What ``ranking_value`` returns.

    Attributes
    ----------
    curve_ : DataFrame
        The curve whose area is the estimate, with pointwise 95% intervals, by the share of the
        rows that is treated. For AUTOC, it is the effect in that share less the average effect.
        For Qini, it is that times the share: the gain for each row over treating at random.
    """

    curve_: pd.DataFrame
    _curve: Inference
    _weighting: str
    _sign = 1  # or -1, if a gain is a fall

    def plot(self, ax: Axes | None = None, level: float = 0.95) -> "RankingDisplay":  # type: ignore[override]
        """Draw the curve, with pointwise intervals."""
        data = Estimates(self.curve_.index, self._curve, np.empty((0, 0)), {}, 0.0).summary(level)
        data = self._levels.ordered(data)
        display = RankingDisplay(data, self._weighting, level, self._label)
        display._sign = self._sign
        return display.plot(ax)


class RankingDisplay(Display):
    """The Qini curve or the targeting operator characteristic of a score."""

    _sign = 1

    def __init__(
        self, data: pd.DataFrame, weighting: str = "qini", level: float = 0.95, outcome: str = "Y"
    ) -> None:
        super().__init__(data)
        self.outcome = outcome
        self.weighting = weighting
        self.level = level

    def _draw(self, ax: Axes) -> None:
        from matplotlib.ticker import PercentFormatter

        data, is_qini = self.data[["estimate", "ci_lower", "ci_upper"]], self.weighting == "qini"
        curves = {"By the score": data}
        if data.index.nlevels > 1:
            levels = data.index.unique("level")
            curves = {as_text(name): data.xs(name, level="level") for name in levels}
        ax.axhline(0, color="0.5", linewidth=0.8, label="At random")
        for k, (name, curve) in enumerate(curves.items()):
            curve = curve.reindex([*([0.0] if is_qini else []), *curve.index, 1.0], fill_value=0.0)
            ends = curve["ci_lower"], curve["ci_upper"]
            ax.fill_between(curve.index, *ends, color=f"C{k}", alpha=0.15, lw=0)
            ax.plot(curve["estimate"], color=f"C{k}", label=name)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.set_xlabel("Share treated, from the highest score down")
        gain, effect = ("Gain in", "Effect on") if self._sign > 0 else ("Fall in", "Fall in")
        ax.set_ylabel(
            f"{gain} mean {as_text(self.outcome)} over treating at random"
            if is_qini
            else f"{effect} {as_text(self.outcome)} in that share, less the average"
        )
        ax.legend(frameon=False, title=f"With pointwise {100 * self.level:g}% intervals")
