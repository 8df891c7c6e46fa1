"""An estimand within each of some groups of rows, from the nuisances of all of them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.checks import Concern, chance_limit, positivity_concern, warn_if_own
from sktmle.estimands import Estimand, Solution
from sktmle.exceptions import DataWarning, PositivityWarning, SmallSampleWarning
from sktmle.inputs import (
    ByLevel,
    Design,
    Outcome,
    aligned_vector,
    check_aligned,
    check_by_group,
    typed_labels,
)
from sktmle.methods import Problem
from sktmle.results import OWN_NAMES

MAX_GROUPS = 200  # labels with more values are nearly always an amount or an identifier
FEWEST_ROWS = 10  # effective ones, in each arm
FEWEST_CLUSTERS = 3  # in each arm; two leave one degree of freedom
_MISMATCH = 0.1  # the relative error in an arm's total weight that is worth a warning


@dataclass(frozen=True)
class Subgroups(Estimand):
    codes: Array
    labels: pd.Index
    within: Estimand  # what is asked of each group
    sizes: Array  # each group's rows

    @classmethod
    def of(cls, estimand: Estimand, labels: Vector, design: Design) -> "Subgroups":
        codes, index = _read_groups(labels, design)
        check_by_group(design, codes, "labels")
        sizes = np.bincount(codes[design.weighted_rows], minlength=len(index))
        parts = estimand.functional, estimand.contrast, estimand.population
        return cls(*parts, codes=codes, labels=index, within=estimand, sizes=sizes)

    def solve(self, problem: Problem, draws: Array | None = None) -> Solution:
        """Each group is solved on its own rows, so the cost does not grow with their number."""
        # One column of several can come from the predictions, while the combinations hide it.
        by_column = self.labels.codes if isinstance(self.labels, pd.MultiIndex) else []
        for codes in (self.codes, *(of_groups[self.codes] for of_groups in by_column)):
            warn_if_own(problem.outcome, codes, "This split into subgroups", "labels")
        within = replace(self.within, functional=self.functional.settled(problem.outcome))
        ends = np.cumsum(np.bincount(self.codes, minlength=len(self.labels)))
        parts = [
            self._solve_group(within, problem.within(rows), k, draws)
            for k, rows in enumerate(np.split(np.argsort(self.codes, kind="stable"), ends[:-1]))
        ]
        return Solution(
            [value for part in parts for value in part.values],
            [concern for part in parts for concern in part.concerns],
            arm_estimates=np.array([part.arm_estimates for part in parts]),
            has_errors=any(part.has_errors for part in parts),
        )

    def _solve_group(
        self, estimand: Estimand, problem: Problem, group: int, draws: Array | None
    ) -> Solution:
        solution = estimand.solve(problem, None if draws is None else draws[:, group])
        design, small = problem.design, _small_arms(problem)
        concerns: list[Concern] = []
        if small:
            sizes = {design.arm_name(level): size for level, size in small.items()}
            message = f"It is too small for an estimate to be trusted, as its arms have {sizes}."
            concerns.append((SmallSampleWarning, message))
        if len(small) < len(design.arms) - 1 or not small:
            concerns += solution.concerns
        if not small and (message := positivity_concern(problem.outcome, problem.overlap)):
            concerns.append((PositivityWarning, message))
        elif message := _mismatch(problem, len(self.labels)):
            concerns.append((DataWarning, message))
        is_small = [bool(set(levels) & set(small)) for levels in self.contrast.compared(design)]
        pairs = zip(solution.values, np.repeat(is_small, self.functional.size), strict=True)
        label = self.labels[group]
        name = ", ".join(map(str, label)) if self.labels.nlevels > 1 else str(label)
        return replace(
            solution,
            values=[replace(value, is_fragile=value.is_fragile or own) for value, own in pairs],
            concerns=[(kind, f"Subgroup {name!r}: {text}") for kind, text in concerns],
        )

    def concerns(self, solutions: Sequence[Solution]) -> list[Concern]:
        return solutions[0].concerns  # the other splits would repeat them for every group

    def flags(self, solution: Solution, outcome: Outcome) -> dict[str, Array]:
        return super().flags(solution, outcome) | {"too_small": _is_fragile(solution)}

    def columns(self, solutions: Sequence[Solution]) -> dict[str, Array]:
        each = len(solutions[0].values) // len(self.sizes)
        return self.within.columns(solutions) | {"n_rows": np.repeat(self.sizes, each)}

    @property
    def why_unbounded(self) -> str:
        return self.within.why_unbounded

    def label(self, outcome: Outcome) -> str:
        return self.within.label(outcome)

    def on_rows(self, rows: Array) -> Estimand:
        return replace(self, codes=self.codes[rows])

    def required(self, solution: Solution) -> Array:
        """A small group's estimates would often fail a draw."""
        return np.asarray(super().required(solution) & ~_is_fragile(solution))

    def factors(self, design: Design) -> list[pd.Index]:
        return [self.labels, *super().factors(design)]


def _read_groups(labels: Vector, design: Design) -> tuple[Array, pd.Index]:
    """Each row's group, and their labels. Several columns give each combination that occurs."""
    if isinstance(labels, str) or (isinstance(labels, list) and 0 < len(labels) < 4 < len(design)):
        raise ValueError(f"labels must hold the columns themselves, as X[{labels!r}].")
    given = ByLevel.of(labels) if isinstance(labels, Mapping) or np.ndim(labels) == 2 else None
    if given is None or len(given.parts) < 2:
        [(key, only)] = (
            labels.items() if isinstance(labels, Mapping) and labels else [(None, labels)]
        )
        codes, index = _read_labels(only, design, key, "group")
    else:
        if not isinstance(labels, Mapping):
            check_aligned(labels, "labels", design)
        keys = given.names or [None] * len(given.parts)
        pairs = enumerate(zip(given.parts, keys, strict=True))
        each, levels = zip(
            *(_read_labels(c, design, k, f"group{j}") for j, (c, k) in pairs), strict=True
        )
        cells, codes = np.unique(each, axis=1, return_inverse=True)
        index = pd.MultiIndex(levels, cells, names=[level.name for level in levels])
        if len(set(index.names)) < index.nlevels:
            raise ValueError(f"The columns of labels need different names; got {list(keys)}.")
    if len(index) > MAX_GROUPS:
        raise ValueError(
            f"labels has {len(index):,} values, and subgroups takes at most {MAX_GROUPS}. Bin "
            "an amount first, with pandas.qcut for example."
        )
    return codes.ravel(), index


def _read_labels(
    labels: Vector, design: Design, name: Hashable, default: str
) -> tuple[Array, pd.Index]:
    column = aligned_vector(labels, "labels", design)
    codes, values = pd.factorize(column, sort=True)
    if n_bad := (codes < 0).sum():
        raise ValueError(
            f"labels is missing in {n_bad} rows. Give every row a label, such as 'unknown'."
        )
    name = column.name if name is None else name
    is_named = isinstance(name, str) and name not in ("level", *OWN_NAMES)
    index = pd.Index(typed_labels(values) if values.dtype.kind == "f" else values)
    return codes, index.rename(name if is_named else default)


def _is_fragile(solution: Solution) -> Array:
    return np.array([value.is_fragile for value in solution.values])


def _small_arms(problem: Problem) -> dict[int, str]:
    """Words for the size of each arm that is too small."""
    design, arms = problem.design, dict(zip(problem.overlap.levels, problem.arms, strict=True))
    small = {level: "under 2 outcomes" for level in design.arms if level not in arms}
    for level, arm in arms.items():
        if arm.effective_size < FEWEST_ROWS - 1e-9:
            small[level] = f"{arm.seen.sum()} rows, worth {arm.effective_size:.1f}"
        elif (count := design.count_units(arm.seen)) < FEWEST_CLUSTERS:
            small[level] = f"{count} clusters"
    return small


def _mismatch(problem: Problem, n_groups: int) -> str:
    """Words for labels that tell more about T than X does, as those measured after it will."""
    design = problem.design
    if not (design.is_trial or "propensity" in problem.method._needs):
        return ""
    if not design.has_covariates:  # whose weights have been normalised
        outcome = problem.outcome.with_design(has_covariates=True)
        problem = replace(problem, outcome=outcome).for_target(problem.overlap.target)
    for k, (level, arm) in enumerate(zip(problem.overlap.levels, problem.arms, strict=True)):
        if arm.is_complete or abs((total := arm.riesz_weight.sum()) - 1) < _MISMATCH:
            continue
        # With few rows in the arm, the spread that the weights should have says more than theirs.
        terms, n_tests = (arm.riesz_weight - arm.share)[:, None], n_groups * len(design.arms)
        expected = np.sqrt(max(problem.weightings[k].expected.sum() - arm.share @ arm.share, 0))
        limit = max(chance_limit(design, [design.weight], terms, n_tests)[0], 3.5 * expected)
        if abs(total - 1) > limit + arm.share @ (
            problem.overlap.chances[k] < problem.overlap.floor
        ):
            return (
                f"It has {total:.2f} times as many {design.arm_name(level)} rows as the propensity "
                "implies. Subgroups must be fixed before the treatment, and a label that predicts "
                "T must be among the columns of X."
            )
    return ""
