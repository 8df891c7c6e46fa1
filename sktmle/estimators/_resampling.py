"""Refitting an estimator on drawn samples: the ordinary and the parametric bootstrap."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.exceptions import InferenceWarning
from sktmle.inference._resampling import bootstrap_rows
from sktmle.inputs._sample import Sample
from sktmle.learners._parallel import Runner
from sktmle.learners._splits import Split
from sktmle.nuisance._cross_fit import Fitter
from sktmle.nuisance._folds import arm_sizes, resampled_splits, sample_splits
from sktmle.nuisance._plan import Plan

if TYPE_CHECKING:
    from sktmle.estimators._base import TargetedEstimator

Draw: TypeAlias = Array | str  # an estimate, or the reason that there is none


@dataclass(frozen=True)
class Resampler:
    estimator: "TargetedEstimator"
    method: Any
    plan: Plan
    sample: Sample
    splits: list[Split] | None

    def run(self, seeds: list[int], runner: Runner, parametric: bool = False) -> Array:
        """The estimates of the draws that succeed, which must be most of them."""
        calls = [(self, seed, parametric) for seed in seeds]
        draws = runner.map(Resampler._draw, calls, "Bootstrap")
        reasons = [draw for draw in draws if isinstance(draw, str)]
        if reasons:
            message = (
                f"{len(reasons)} of {len(draws)} bootstrap draws failed. The first: {reasons[0]}"
            )
            if len(draws) - len(reasons) < max(2, len(draws) / 2):
                raise ValueError(message)
            warnings.warn(message, InferenceWarning, stacklevel=2)
        return np.array([draw for draw in draws if not isinstance(draw, str)])

    def _draw(self, seed: int, parametric: bool) -> Draw:
        rng = np.random.default_rng(seed)
        rows = bootstrap_rows(len(self.sample), self.sample.groups, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                sample = self._simulated(rows, rng) if parametric else self.sample.resampled(rows)
                arm_sizes(sample)
                splits = self.splits
                if splits and parametric:
                    splits = sample_splits(sample, len(splits), seed)
                elif splits:
                    splits = resampled_splits(splits, rows)
                fitter = Fitter(sample, splits, seed, Runner(nested=True))
                [(_, nuisances)] = self.plan.fit([fitter])
                problem = self.estimator._problem(nuisances, self.method, self.plan, fitter)
                estimate = self.estimator._solve(problem).scores.estimate
            except ValueError as error:
                return str(error)
        return estimate if np.isfinite(estimate).all() else "the estimate was not finite"

    def _simulated(self, rows: Array, rng: np.random.Generator) -> Sample:
        """These rows of X, with T and Y drawn from the fitted, unclipped models."""
        nuisances = self.estimator.nuisances_[0]
        treatment = (rng.random(len(rows)) < nuisances.propensity[rows]).astype(int)
        y = np.full(len(rows), np.nan)
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)  # each gets its own outcome
        for arm in self.sample.arms:
            seen = treatment == arm
            if nuisances.observation is not None:
                seen &= rng.random(len(rows)) < nuisances.observation[arm][rows]
            draw = self.estimator._draw_outcomes
            outcomes = np.array([draw(self.sample, arm, rng) for _ in range(copy.max() + 1)])
            y[seen] = outcomes[copy, rows][seen]
        return replace(self.sample.resampled(rows), treatment=treatment, y=y)
