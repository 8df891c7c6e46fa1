"""Refitting everything on resampled rows, whose T and Y may be drawn from the fitted models."""

from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from sktmle._typing import Array
from sktmle.analysis._analysis import Analysis, Draws
from sktmle.exceptions import InferenceWarning, held_warnings, warn
from sktmle.inputs import Design, Outcome
from sktmle.learners.engine import Runner, spawn_seeds
from sktmle.methods import Plugin, Problem
from sktmle.nuisance import arm_sizes, make_folds, resampled_splits


def bootstrap(analysis: Analysis, problem: Problem, count: int) -> Draws:
    """The draws that can give all the estimates that the estimand requires."""
    estimand, own = analysis.estimand, problem.outcome
    required = estimand.required(estimand.solve(problem))
    outcome = own.unfitted(own.design)  # workers need no predictions
    return _Resampler(analysis, outcome, required).run(spawn_seeds(own.design.seed, count))


def simulate(analysis: Analysis, problem: Problem, count: int) -> tuple[Array, Array]:
    """The target if the fitted models were true, and its estimates from samples of them."""
    overlap, outcome, estimand = problem.overlap, problem.outcome, analysis.estimand
    # Under those models, the members of the population are a share of every row.
    arms = [
        arm if outcome.predictions[level] is None else replace(arm, population=overlap.target.tilt)
        for level, arm in zip(overlap.levels, overlap.arms, strict=True)
    ]
    model = replace(
        problem, outcome=outcome.with_design(X=None), overlap=replace(overlap, arms=arms)
    )
    truth = estimand.solve(replace(model, method=Plugin())).estimate
    resampler = _Resampler(analysis, outcome, np.isfinite(truth), problem)
    draws = resampler.run(spawn_seeds(analysis.seed, count))
    return truth, estimand.resampled(outcome.design, draws.statistics)


@dataclass(frozen=True)
class _Resampler:
    analysis: Analysis
    outcome: Outcome
    required: Array  # the estimates that a draw must give
    model: Problem | None = None  # if given, T and Y are drawn from it

    def run(self, seeds: list[int]) -> Draws:
        """The draws that succeed, which must be most of them."""
        calls = [(self, seed) for seed in seeds]
        draws = self.analysis.learners.runner.map(_Resampler._draw, calls, "Bootstrap")
        if reasons := [draw for draw in draws if isinstance(draw, str)]:
            message = (
                f"{len(reasons)} of {len(draws)} bootstrap draws failed. The first: {reasons[0]}"
            )
            if len(draws) - len(reasons) < max(2, len(draws) / 2):
                raise ValueError(message)
            warn(message, InferenceWarning)
        kept = {s: draw for s, draw in zip(seeds, draws, strict=True) if not isinstance(draw, str)}
        return Draws(np.array(list(kept.values())), sha256(str(list(kept)).encode()).hexdigest())

    def _draw(self, seed: int) -> Array | str:
        """Its statistics, or the reason that there are none."""
        rng, design = np.random.default_rng(seed), self.outcome.design
        rows, splits = _resampled_rows(design, rng), design.splits
        learners = replace(self.analysis.needed_learners, runner=Runner(nested=True))
        analysis, estimand = replace(self.analysis, learners=learners), self.analysis.estimand
        with held_warnings(), np.errstate(all="ignore"):  # the fit itself has given its warnings
            try:
                # The copies of a row or a cluster stay in one group.
                groups = rows if design.groups is None else design.groups[rows]
                outcome = self.outcome.take(rows).with_design(groups=groups, seed=seed)
                if self.model is not None:
                    outcome = self._simulated(self.model, outcome, rows, rng)
                arm_sizes(outcome)
                if splits and self.model is not None:
                    splits = make_folds(outcome, len(splits), seed)
                elif splits:
                    splits = resampled_splits(splits, rows)
                _, [fitted] = learners.fit([outcome.with_design(splits=splits)])
                solution = estimand.on_rows(rows).solve(analysis.problem(fitted))
            except ValueError as error:
                return str(error)
        if not np.isfinite(solution.estimate[self.required]).all():
            return "the estimate was not finite"
        return estimand.statistics(solution)

    def _simulated(
        self, model: Problem, outcome: Outcome, rows: Array, rng: np.random.Generator
    ) -> Outcome:
        """These rows of X, with T and Y drawn from the fitted, unclipped models."""
        at_least = np.cumsum(model.design.chances[:0:-1, rows], axis=0)
        treatment, y = np.sum(rng.random(len(rows)) < at_least, axis=0), np.full(len(rows), np.nan)
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)  # each gets its own outcome
        for arm in model.design.arms:
            seen = treatment == arm
            if model.outcome.observation is not None:
                seen &= rng.random(len(rows)) < model.outcome.observation[arm][rows]
            draw = self.analysis.estimand.functional.draw
            outcomes = np.array([draw(model, arm, rng) for _ in range(copy.max() + 1)])
            y[seen] = outcomes[copy, rows][seen]
        return replace(outcome.with_design(treatment=treatment), y=y)


def _resampled_rows(design: Design, rng: np.random.Generator) -> Array:
    """Rows drawn with replacement: whole clusters, if there are clusters."""
    if design.groups is None:
        return np.sort(rng.integers(len(design), size=len(design)))
    n_clusters = design.groups.max() + 1
    copies = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    return np.repeat(np.arange(len(design)), copies[design.groups])
