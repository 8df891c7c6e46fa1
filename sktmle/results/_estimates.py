"""A set of estimates with their uncertainty."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sktmle._docstrings import fill_doc
from sktmle._typing import Array, Axes
from sktmle.exceptions import each_warning_once, held_messages, held_warnings, merged
from sktmle.inference import (
    Fieller,
    Inference,
    Splits,
    Value,
    equality_test,
    infer,
    influence_table,
    with_dependence,
)
from sktmle.inputs import Design, DoseDesign, Levels, RowIdentity
from sktmle.learners.engine import limited_threads
from sktmle.results._by_outcome import outcomes_index
from sktmle.results._composition import (
    alike_across_groups,
    check_same_rows,
    derived,
    joined_index,
    side_by_side,
)
from sktmle.results._contrasts import Contrast, Difference, Lift
from sktmle.results._effect_display import EffectDisplay
from sktmle.results._page import Report
from sktmle.results._readout import readout
from sktmle.results._tests import ADJUST_DOC, TESTS_DOC, Evidence, Tests, check_level, check_rows

# Of indexes that list no arms or groups.
OWN_NAMES = "parameter", "quantile", "threshold", "horizon", "dose"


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

    @fill_doc(tests=TESTS_DOC)
    def conf_int(
        self,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        alternative: str = "two-sided",
        planned_size: int | None = None,
    ) -> Array:
        """Confidence intervals, as an array of estimates by (lower, upper).

        Parameters
        ----------
        level : float, default=0.95
        simultaneous : bool, default=False
            The intervals cover all the estimates at once with probability ``level``.
        {tests}
        """
        columns = self._tested(Tests(level, alternative, planned_size), simultaneous)
        return np.column_stack([columns["ci_lower"], columns["ci_upper"]])

    @fill_doc(tests=TESTS_DOC, adjust=ADJUST_DOC)
    def summary(
        self,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        adjust: str | None = None,
        alternative: str = "two-sided",
        planned_size: int | None = None,
    ) -> pd.DataFrame:
        """A table of estimate, stderr, ci_lower, ci_upper and p_value.

        The p-values are pointwise, and test 0 (or a ratio of 1). Further columns flag a quantile
        on a ``point_mass`` or ``beyond_horizon``, a subgroup that is ``too_small``, outcomes that
        are NaN (``n_missing``), an outcome that ``failed`` to be estimated, or one that was
        summed ``per_group``. A subgroup has its size in ``n_rows``.
        Among joined fits, ``log_scale`` marks the errors of logarithms.

        Parameters
        ----------
        level, simultaneous
            As in ``conf_int``.
        adjust : {None, "stepdown", "holm", "fdr"}, default=None
            {adjust}
            It adds the column ``p_adjusted``, and leaves the intervals as they are.
        {tests}
        """
        return self._summary(Tests(level, alternative, planned_size, adjust), simultaneous)

    def _summary(self, tests: Tests, simultaneous: bool = False) -> pd.DataFrame:
        own = self._estimates()
        columns = {"estimate": own._inference.estimate, "stderr": own._inference.stderr}
        table = pd.DataFrame(columns | self._tested(tests, simultaneous) | own._flags, own._index)
        # The columns' name is printed in the table's corner, and leaves the columns as they are.
        if np.all(own._inference.log_scale):
            return table.rename_axis(columns="stderr is of the log")
        if own._inference.p_values:
            return table.rename_axis(columns="vte's p tests equal effects")
        return table

    def _tested(self, tests: Tests, simultaneous: bool) -> dict[str, Array]:
        evidence = self._weighed() if tests.planned_size else None
        with each_warning_once():
            return tests.table(self._estimates()._inference, simultaneous, evidence)

    def _weighed(self) -> Evidence:
        """It takes a pass over the rows, and so is found only when first needed."""
        if (own := self._estimates())._evidence is None:
            found = self._with_values()
            own._evidence = Evidence.of(found._values or (), own._index, found._rows[0].n_rows)
        return own._evidence

    def minimum_detectable_effect(
        self, n_rows: int | Sequence[int] | None = None, power: float = 0.8, level: float = 0.95
    ) -> pd.DataFrame:
        """The smallest true effect that a two-sided test would find with this power.

        The table gives it as a ``difference``, and as a ``lift`` where the control's value is
        positive. It takes the variances and the split between the arms to stay as they are here.

        Parameters
        ----------
        n_rows : int or list of int, default=None
            The rows of all arms together. None is the number that was fitted. A list adds a first
            level to the index.
        power : float, default=0.8
        level : float, default=0.95
            That of the test's interval. To plan for m comparisons, give ``1 - 0.05 / m``.

        Examples
        --------
        >>> from sktmle import AverageTreatmentEffect
        >>> from sktmle.datasets import make_gruber
        >>> data = make_gruber(500, random_state=0)
        >>> risk = AverageTreatmentEffect("linear", "linear").fit(data.X, data.T, data.Y)
        >>> list(risk.minimum_detectable_effect(10_000).columns)
        ['difference', 'lift']
        """
        check_level(level)
        check_level(power, "power")
        own = self._with_values()
        if own._inference.p_values or power <= (1 - level) / 2:
            raise ValueError(
                "minimum_detectable_effect needs a two-sided test, and a power above its error "
                "rate. The variance of the effect has no such test."
            )
        errors, fitted = own._compared(Difference())._inference, own._rows[0].n_rows
        control, tables = own._arm(0), {}
        for size in [fitted] if n_rows is None else np.ravel(n_rows).tolist():
            growth = check_rows(size, "n_rows") / fitted
            freedom = np.clip(growth * errors.freedom, 1, 1e9)
            reach = stdtrit(freedom, (1 + level) / 2) + stdtrit(freedom, power)
            difference = reach * np.where(errors.stderr > 0, errors.stderr, np.nan) / growth**0.5
            lift = difference / np.where(control > 0, control, np.nan)
            tables[size] = pd.DataFrame({"difference": difference, "lift": lift}, own._index)
        return pd.concat(tables, names=["n_rows"]) if np.iterable(n_rows) else tables.popitem()[1]

    @fill_doc(tests=TESTS_DOC)
    def plot(
        self,
        ax: Axes | None = None,
        level: float = 0.95,
        *,
        alternative: str = "two-sided",
        planned_size: int | None = None,
    ) -> EffectDisplay:
        """Draw the estimates with their intervals. Quantiles and thresholds also get their band.

        The differences of several outcomes have no common unit, so they are drawn as lifts if
        every control's value is positive.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
        level : float, default=0.95
        {tests}
        """
        with each_warning_once():
            return EffectDisplay._of(self, Tests(level, alternative, planned_size)).plot(ax)

    def derive(self, function: Callable[[pd.Series], Any]) -> "Estimates":
        """Any smooth function of the estimates, with its interval by the delta method.

        The p-value tests 0. So for a ratio, derive its logarithm or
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
            found._concerns = own._concerns + held_messages()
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
    _group_levels = 1  # of the index, which together name a subgroup
    _after_gaps: tuple[float, ...] = ()  # the least dose after each gap, where a plot breaks off
    _is_by_outcome = False  # the first level of the index lists the outcomes of one fit
    _has_mixed_units = False  # as different outcomes have
    # For a report: the name of T, a sentence on the arms, what was asked, and how it was fitted.
    _treatment, _arm_sizes, _question = "T", "", ""
    _notes: tuple[str, ...] = ()
    _concerns: tuple[str, ...] = ()
    _are_arms: Array | None = None  # among joined estimates: an arm's own values test nothing
    _evidence: Evidence | None = None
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
        found._describe(design)
        return found

    def _describe(self, design: Design) -> None:
        rows = design.unsummed or design
        self._rows, self._levels = (rows.identity,), rows.levels
        self._treatment, self._arm_sizes = rows.name, rows.sizes_in_words
        if isinstance(rows, DoseDesign):
            self._after_gaps = tuple(rows.ranges[1:, 0].tolist())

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
        return Estimates._joined(found, joined_index({k: one._index for k, one in found.items()}))

    @staticmethod
    def _of_outcomes(parts: "Mapping[Hashable, Estimates | None]") -> "Estimates":
        """Those of one fit's outcomes, which have like estimates. None is one that failed."""
        like = next(filter(None, parts.values()))
        found = {name: part or like._unknown() for name, part in parts.items()}
        joined = Estimates._joined(found, outcomes_index(dict.fromkeys(found, like._index)))
        joined._is_by_outcome = joined._has_mixed_units = True
        joined._groups, joined._group_levels = like._groups, like._group_levels
        return joined

    def _with(self, values: Splits) -> "Estimates":
        found = copy.copy(self)
        found._values = values
        return found

    def _unknown(self) -> "Estimates":
        """As many estimates of the same rows, all NaN."""
        splits = [[_unknown_like(values[0])] * len(values) for values in self._values or ()]
        flags = {"failed": np.ones(len(self._index), dtype=bool)}
        inference = replace(infer(splits), log_scale=self._inference.log_scale)
        found = Estimates(self._index, inference, None, flags, self._null, self._label)
        return found._made_from([self], splits, self._resamples)

    @staticmethod
    def _joined(found: "Mapping[Hashable, Estimates]", index: pd.Index) -> "Estimates":
        first, *_ = each = list(found.values())
        is_paired = len({part._resamples for part in each}) == 1
        splits = side_by_side({name: part._values or () for name, part in found.items()}, is_paired)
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
        joined = Estimates(index, inference, None, flags, null, label)
        joined._has_mixed_units = label == "Estimate" or any(p._has_mixed_units for p in each)
        joined._concerns = tuple(merged({name: part._concerns for name, part in found.items()}))
        questions = merged({name: filter(None, [part._question]) for name, part in found.items()})
        joined._notes = (*questions, *merged({name: part._notes for name, part in found.items()}))
        joined._are_arms = np.concatenate([part._untested() for part in each])
        return joined._made_from(each, splits, first._resamples if is_paired else None)

    def _made_from(self, parts: list["Estimates"], splits: Splits, resamples: str | None) -> Self:
        self._rows = tuple({id(rows): rows for part in parts for rows in part._rows}.values())
        self._levels, self._treatment = parts[0]._levels, parts[0]._treatment
        self._arm_sizes, self._after_gaps = parts[0]._arm_sizes, parts[0]._after_gaps
        self._values, self._resamples = splits, resamples
        return self

    def _with_values(self) -> "Estimates":
        if self._values is None:
            raise ValueError(
                "These estimates were stored by an older release, or are those of a Rule, and lack "
                "the rows' values that this needs. Fit again, or use rule_value."
            )
        return self

    def _compared(self, contrast: Contrast) -> "Estimates":
        """The same arms under another contrast. An estimate with no arms stands as a difference."""

        def again(value: Value) -> Value:
            if value.arms:
                return replace(contrast(*value.arms), is_fragile=value.is_fragile)
            if not isinstance(contrast, Difference):
                return _unknown_like(value)
            return value if isinstance(value.shape, Fieller) else value.linearised()

        with held_warnings(), limited_threads():
            splits = [list(map(again, values)) for values in self._values or ()]
            found = Estimates(self._index, infer(splits), None, self._flags, contrast.null)
        found._evidence, found._groups = self._evidence, self._groups
        return found._made_from([self], splits, self._resamples)

    def _untested(self) -> Array:
        are_arms = self._null is None if self._are_arms is None else self._are_arms
        return np.broadcast_to(are_arms, len(self._index))

    def _arm(self, position: int) -> Array:
        """For each estimate, the value of its control (0) or of its other arm (1)."""
        splits = self._values or ()
        arms = [[v.arms[position].estimate if v.arms else np.nan for v in one] for one in splits]
        return np.asarray(np.median(arms, axis=0))

    def _lifts(self, tests: Tests) -> pd.DataFrame:
        """Their summary. A share of something that is not positive would mislead, and is NaN."""
        if tests.planned_size:
            self._weighed()  # so that the same estimates are too early
        with held_warnings():
            table = self._compared(Lift())._summary(replace(tests, adjust=None))
        table.loc[~(self._arm(0) > 0), ["estimate", "stderr", "ci_lower", "ci_upper"]] = np.nan
        return table

    @fill_doc(tests=TESTS_DOC, adjust=ADJUST_DOC)
    def report(
        self,
        *,
        adjust: str | None = "stepdown",
        alternative: str = "two-sided",
        planned_size: int | None = None,
    ) -> Report:
        """One page for these estimates: the fits' warnings, a row for each, and a plot of lifts.

        Parameters
        ----------
        adjust : {"stepdown", "holm", "fdr", None}, default="stepdown"
            {adjust}
        {tests}
        """
        tests = Tests(0.95, alternative, planned_size, adjust)
        return readout(self._with_values(), tests, self._concerns)

    def _in_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the subgroups and the levels of T in the order for showing."""
        groups = table.index.names[: 1 + self._is_by_outcome][-1]
        return self._levels.ordered(self._groups.ordered(table, groups))

    def _without_flags(self) -> pd.DataFrame:
        return self.summary().drop(columns=list(self._flags))

    def equality_test(self) -> pd.DataFrame:
        """The test that the arms, or the subgroups, are all equal.

        The table has statistic, df and p_value, with a row for each quantile or threshold, for
        each outcome, and for subgroups each level. Those that are flagged too_small, or have no
        interval, are left out, and a column left_out then counts them.
        """
        index, start = self._index, int(self._is_by_outcome)
        if self._group_levels > 1:
            levels = [index.get_level_values(j) for j in range(index.nlevels)]
            own = slice(start, start + self._group_levels)
            levels[own] = [
                pd.Index(pd.factorize(pd.MultiIndex.from_arrays(levels[own]))[0], name="group")
            ]
            index = pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
        if self._is_by_outcome:  # each outcome's arms or subgroups are compared
            index = index.swaplevel(0, 1) if index.nlevels > 1 else pd.Index([0])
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


def _unknown_like(value: Value) -> Value:
    draws = None if value.draws is None else np.full_like(value.draws, np.nan)
    return replace(Value.unknown(value.units.whole), draws=draws)
