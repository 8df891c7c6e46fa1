"""A set of estimates with their uncertainty."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from sktmle._typing import Array, Axes
from sktmle.exceptions import each_warning_once
from sktmle.inference import (
    Inference,
    Splits,
    equality_test,
    infer,
    influence_table,
    with_dependence,
)
from sktmle.inputs import Design, Levels, RowIdentity
from sktmle.learners.engine import limited_threads
from sktmle.results._composition import (
    alike_across_groups,
    check_same_rows,
    derived,
    joined_index,
    side_by_side,
)
from sktmle.results._effect_display import EffectDisplay

OWN_NAMES = ("parameter", "quantile", "threshold")  # of indexes that list no arms or groups


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be strictly between 0 and 1, such as 0.95; got {level!r}.")


class Summaries:
    """What fitted estimators and ``Estimates`` show alike."""

    def _estimates(self) -> "Estimates":
        raise NotImplementedError

    def _with_values(self) -> "Estimates":
        """The estimates, with the values that ``join`` and ``derive`` need."""
        raise NotImplementedError

    @property
    def covariance_(self) -> Array:
        """The estimates' joint covariance, on the scale of ``stderr_``."""
        return self._estimates()._inference.covariance

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> Array:
        """Confidence intervals, as an array of estimates by (lower, upper).

        If ``simultaneous``, they cover all the estimates at once with probability ``level``.
        """
        check_level(level)
        return self._estimates()._inference.conf_int(level, simultaneous)

    def summary(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A table of estimate, stderr, ci_lower, ci_upper and p_value.

        The p-values are pointwise, and test 0 (or a ratio of 1). Further columns flag a quantile
        on a ``point_mass``, a subgroup that is ``too_small``, or outcomes that are NaN
        (``n_missing``). Among joined fits, ``log_scale`` marks the errors of logarithms.
        """
        own = self._estimates()
        lower, upper = own.conf_int(level, simultaneous).T
        columns = {
            "estimate": own._inference.estimate,
            "stderr": own._inference.stderr,
            "ci_lower": lower,
            "ci_upper": upper,
            "p_value": own._inference.p_value(),
        }
        table = pd.DataFrame(columns | own._flags, index=own._index)
        # The columns' name is printed in the table's corner, and leaves the columns as they are.
        if np.all(own._inference.log_scale):
            return table.rename_axis(columns="stderr is of the log")
        if own._inference.p_values:
            return table.rename_axis(columns="vte's p tests equal effects")
        return table

    def plot(self, ax: Axes | None = None, level: float = 0.95) -> EffectDisplay:
        """Draw the estimates with their intervals. Quantiles and thresholds also get their band."""
        return EffectDisplay.from_estimator(self, ax=ax, level=level)

    def derive(self, function: Callable[[pd.Series], Any]) -> "Estimates":
        """Any smooth function of the estimates, with its interval by the delta method.

        The interval is symmetric, and the p-value tests 0. So for a ratio, derive its logarithm or
        subtract 1. A warning says when the function bends too much for such an interval.

        Parameters
        ----------
        function : callable
            It is given the estimates as a Series with the index of ``summary()``. It returns a
            number, or several as a dict, a Series or a list.

        Examples
        --------
        >>> from sktmle import AverageTreatmentEffect
        >>> from sktmle.datasets import make_gruber
        >>> data = make_gruber(500, random_state=0)
        >>> risk = AverageTreatmentEffect("fast", "fast").fit(data.X, data.T, data.Y)
        >>> risk.arms().derive(lambda arm: {"spared": 1 - arm[1] / arm[0]}).estimate_.shape
        (1,)
        """
        own = self._with_values()
        with each_warning_once(), limited_threads():
            index, splits = derived(function, own._values or (), own._index, own._inference)
            flags = {"too_small": np.array([value.is_fragile for value in splits[0]])}
            found = Estimates(index, infer(splits), None, flags, 0.0)
        return found._made_from([own], splits, own._resamples)


class Estimates(Summaries):
    """What ``arms()``, ``subgroups()``, ``join`` and ``derive`` return.

    Attributes
    ----------
    estimate_, stderr_ : ndarray of shape (n_estimates,)
        In the order of the rows of ``summary()``. A ratio's error is on the log scale.
    covariance_ : ndarray of shape (n_estimates, n_estimates)
        Its diagonal is the square of ``stderr_``.
    stderr_steps_ : DataFrame
        Each standard error after each step on the way from the raw influence values.
    influence_ : ndarray of shape (n_rows, n_estimates)
    """

    _label = "Estimate"  # of a plot's axis
    _levels = _groups = Levels()  # of T and of any subgroups, for their order in a plot
    # What ``join`` and ``derive`` need, which older pickles lack.
    _values: Splits | None = None
    _rows: tuple[RowIdentity, ...] = ()  # of each fit behind them
    _resamples: str | None = None  # the same for bootstraps that drew the same rows

    def __init__(
        self,
        index: pd.Index,
        inference: Inference,
        influence: Array | None,
        flags: Mapping[str, Array | int | None],
        null: float | None,
        label: str = "Estimate",
    ) -> None:
        self._label = label
        self._index, self._inference, self._null = index, inference, null
        self._flags = {
            name: flag for name, flag in flags.items() if flag is not None and np.any(flag)
        }
        self.estimate_, self.stderr_ = inference.estimate.copy(), inference.stderr.copy()
        self.stderr_steps_, self._influence = pd.DataFrame(inference.steps, index), influence

    @classmethod
    def _of(
        cls,
        splits: Splits,
        index: pd.Index,
        design: Design,
        *,
        flags: Mapping[str, Array | int | None],
        null: float | None,
        label: str,
        resamples: str | None = None,
    ) -> Self:
        """The one road from values to estimates."""
        found = cls(index, infer(splits), None, flags, null, label)
        found._values, found._resamples = splits, resamples
        found._rows, found._levels = (design.identity(),), design.levels
        return found

    @property
    def influence_(self) -> Array:
        """The influence values. The table is made when first asked for, as it can be large."""
        if self._influence is None:
            self._influence = influence_table(self._values or ())
        return self._influence

    @staticmethod
    def join(parts: Mapping[Hashable, Any]) -> "Estimates":
        """Several fits of the same rows as one family, with their joint covariance.

        Each estimate keeps its own interval. Simultaneous intervals then hold for all of them, and
        ``derive`` can combine them. Nothing is refitted.

        Parameters
        ----------
        parts : dict
            Fitted estimators or ``Estimates``, by the names that become the first level of the
            index. They must have the same rows in the same order, with the same T, weights and
            clusters. Their outcomes, targets, learners and columns may differ.

        Examples
        --------
        >>> from sktmle import AverageTreatmentEffect, Estimates
        >>> from sktmle.datasets import make_gruber
        >>> data = make_gruber(500, random_state=0)
        >>> risk = AverageTreatmentEffect("fast", "fast").fit(data.X, data.T, data.Y)
        >>> Estimates.join({"effect": risk, "arms": risk.arms()}).covariance_.shape
        (3, 3)
        """
        if not isinstance(parts, Mapping) or not parts:
            raise ValueError(
                "join takes a dict of fitted estimators or Estimates, such as {'revenue': fit}; "
                f"got {parts!r}."
            )
        for name, part in parts.items():
            if not hasattr(part, "_with_values"):
                raise ValueError(
                    f"join takes fitted estimators of sktmle or Estimates, and {name!r} is a "
                    f"{type(part).__name__}. From a search pass its best_estimator_, and from a "
                    "Pipeline its last step."
                )
        found = {name: part._with_values() for name, part in parts.items()}
        check_same_rows({name: part._rows for name, part in found.items()})
        first, *_ = each = list(found.values())
        is_paired = len({part._resamples for part in each}) == 1
        splits = side_by_side({name: part._values for name, part in found.items()}, is_paired)
        inference = with_dependence(Inference.joined([part._inference for part in each]), splits)
        flags = {
            flag: np.concatenate(
                [np.broadcast_to(part._flags.get(flag, False), len(part._index)) for part in each]
            )
            for flag in dict.fromkeys(flag for part in each for flag in part._flags)
        }
        if len(np.unique(inference.log_scale)) > 1:
            flags["log_scale"] = np.asarray(inference.log_scale)
        null = first._null if len({part._null for part in each}) == 1 else None
        label = first._label if len({part._label for part in each}) == 1 else "Estimate"
        index = joined_index({name: part._index for name, part in found.items()})
        joined = Estimates(index, inference, None, flags, null, label)
        return joined._made_from(each, splits, first._resamples if is_paired else None)

    def _made_from(self, parts: list["Estimates"], splits: Splits, resamples: str | None) -> Self:
        self._rows = tuple(rows for part in parts for rows in part._rows)
        self._levels = parts[0]._levels
        self._values, self._resamples = splits, resamples
        return self

    def _with_values(self) -> "Estimates":
        if self._values is None:
            raise ValueError(
                "These estimates were stored by an older release, and lack what join and derive "
                "need. Fit again."
            )
        return self

    def _without_flags(self) -> pd.DataFrame:
        return self.summary().drop(columns=list(self._flags))

    def equality_test(self) -> pd.DataFrame:
        """The test that the arms, or the subgroups, are all equal.

        The table has statistic, df and p_value, with a row for each quantile or threshold, and for
        subgroups each level. Those that are flagged too_small, or have no interval, are left out,
        and a column left_out then counts them.
        """
        index = self._index
        if index.get_level_values(0).nunique() < 2 or index.names[0] in OWN_NAMES:
            raise ValueError("There is only one arm or subgroup, so there is nothing to compare.")
        columns = alike_across_groups(index)
        if "log_scale" in self._flags:
            raise ValueError("A ratio cannot be compared with an estimate on another scale.")
        # An arm whose outcome never varies has no error of its own, and is compared all the same.
        usable = np.isfinite(self._inference.scaled(self.estimate_))
        if self._values is None:
            has_influence = ~np.isnan(self.influence_[0])
        else:
            has_influence = np.array([value.has_influence for value in self._values[0]])
        usable &= ~np.isnan(self.stderr_) | has_influence
        usable &= ~np.asarray(self._flags.get("too_small", False))
        rows = [equality_test(self._inference, column[usable[column]]) for column in columns]
        labels = index[columns[:, 0]].droplevel(0) if index.nlevels > 1 else index.names
        table = pd.DataFrame(rows, labels, ["statistic", "df", "p_value"])
        return table if usable.all() else table.assign(left_out=np.sum(~usable[columns], axis=1))

    def _estimates(self) -> "Estimates":
        return self

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().to_html())
