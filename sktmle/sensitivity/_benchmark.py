"""The strength of observed columns, as a yardstick for a hidden confounder."""

from collections.abc import Hashable, Sequence

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from sktmle._typing import Learner, Table
from sktmle.analysis import by_outcome
from sktmle.checks import listed, number, sentence, subject
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import InferenceWarning, each_warning_once, held_warnings, warn
from sktmle.inputs import as_table, blanked, column_labels, column_names, is_frame
from sktmle.learners.engine import is_linear, last_step, limited_threads, parts
from sktmle.nuisance import KnownProbability, is_preset
from sktmle.sensitivity._results import SensitivityTable
from sktmle.sensitivity._riesz import Scales, linear_fit


@by_outcome
def benchmark_confounder(
    effect: CausalEstimator, X: Table, columns: Hashable | Sequence[Hashable]
) -> SensitivityTable:
    """The shares of ``omitted_variable_bounds``, for a confounder as strong as these columns.

    The learners are fitted again on the same folds, without these columns. For learners that may
    look for columns by name or position, they are made constant instead. The shares are differences
    between two fits, so they are noisy: ``n_repeats`` steadies them.

    Parameters
    ----------
    effect : fitted estimator of a difference of means, or of one mean
    X : the X of ``fit``
    columns : a column's name or position, or a list of them

    Returns
    -------
    SensitivityTable
        A data frame with a row for each estimate, and the columns ``outcome_share``,
        ``treatment_share``, ``correlation``, and ``change``: how much higher the estimate is
        without these columns.
    """
    fit = linear_fit(effect, "benchmark_confounder", as_table(X) if X is None else X)
    fit.require_models()
    X, analysis, estimand, repeats = fit.design.X, fit.analysis, fit.estimand, []
    analysis.check_in_memory(X, "benchmark_confounder")
    positions, learners = _positions(X, columns), analysis.learners
    given = learners.propensity, learners.outcome, learners.missingness
    drops = len(positions) < X.shape[1] and all(map(_takes_any_columns, given))
    fewer = (_dropped if drops else blanked)(X, positions)
    with each_warning_once(), limited_threads():
        problems = fit.problems()
        _, refits = learners.fit([problem.outcome.with_design(X=fewer) for problem in problems])
        for long, short in zip(problems, map(analysis.problem, refits), strict=True):
            # The fit has given its own warnings, and the short one is only a yardstick.
            with held_warnings():
                changes = estimand.solve(short).estimate - estimand.solve(long).estimate
            pairs = zip(estimand.contrast.compared(fit.design), changes, strict=True)
            repeats.append([_gains(Scales.of(long, k), Scales.of(short, k), c) for k, c in pairs])
        names = ["outcome_share", "treatment_share", "correlation", "change"]
        table = SensitivityTable(np.median(repeats, axis=0), fit.estimates._index, names)
        is_zero = table["outcome_share"] * table["treatment_share"] == 0
        if (is_zero & (table["change"].abs() > fit.estimates.stderr_)).any():
            warn(
                "A share came out as zero, though leaving the columns out moves the estimate by "
                "over a standard error. The benchmark is too noisy to use: go by its change.",
                InferenceWarning,
            )
    table._sentence = _explained(table, [column_labels(X)[j] for j in positions])
    return table


def _gains(long: Scales, short: Scales, change: float) -> tuple[float, float, float, float]:
    in_outcome, in_weight = short.residual - long.residual, long.weight - short.weight
    correlation = np.sign(change)
    if min(in_outcome, in_weight) > 0:
        correlation = np.clip(change / np.sqrt(in_outcome * in_weight), -1, 1)
    shares = np.clip([in_outcome / max(long.residual, 1e-300), in_weight / short.weight], 0, 1)
    return shares[0], shares[1], correlation, change


def _positions(X: Table, columns: Hashable | Sequence[Hashable]) -> list[int]:
    wanted, names = [columns] if np.ndim(columns) == 0 else list(columns), column_names(X) or []  # type: ignore[arg-type]
    positions = []
    for column in wanted:
        if isinstance(column, bool | np.bool_):
            raise ValueError("columns must hold names or positions, and not a mask.")
        if column in names:
            positions += [j for j, name in enumerate(names) if name == column]
        elif isinstance(column, int | np.integer) and -X.shape[1] <= column < X.shape[1]:
            positions.append(int(column) % X.shape[1])
        else:
            known = f"{names[:30]}" if names else f"numbered from 0 to {X.shape[1] - 1}"
            raise ValueError(f"columns has {column!r}, and the columns of X are {known}.")
    if not positions:
        raise ValueError("columns is empty. Name at least one column of X.")
    return sorted(set(positions))


def _takes_any_columns(learner: Learner) -> bool:
    if is_preset(learner):  # a Pipeline that was added to it may select columns
        return not any(isinstance(part, Pipeline) for part in parts(learner))
    is_known = learner is None or isinstance(learner, KnownProbability)
    return is_known or (is_linear(learner) and last_step(learner) is learner)


def _dropped(X: Table, positions: list[int]) -> Table:
    kept = np.setdiff1d(range(X.shape[1]), positions).tolist()
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, kept]
    return nw.from_native(X, eager_only=True)[:, kept].to_native() if is_frame(X) else X[:, kept]


def _explained(table: SensitivityTable, names: list[str]) -> str:
    clauses = [
        f"an outcome share of {row['outcome_share']:.1%} and a treatment share of "
        f"{row['treatment_share']:.1%}, and leaving {'it' if len(names) == 1 else 'them'} out "
        f"moves {subject(table.index.names, label, 'estimate')} by {number(row['change'])}"
        for label, row in table.iterrows()
    ]
    return sentence(clauses, f"a hidden confounder as strong as {listed(names)} would have ")
