"""Targeted maximum likelihood."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.special import expit

from sktmle._typing import Array
from sktmle.inputs import Outcome, check_count, check_option
from sktmle.methods._base import Attributes, Efficient, MeanTask, Problem
from sktmle.nuisance import Learners
from sktmle.targeting import (
    Arm,
    ArmMean,
    ConditionalEffect,
    Quantile,
    QuantileProblem,
    SurvivalCurve,
    SurvivalTask,
    fit_logistic,
    forgone,
    iterative_tmle,
    linear_tmle,
    logistic_tmle,
    misfit,
    one_step_tmle,
    tempered,
)

# The defaults of max_iter. The VTE's one-step path takes many small steps.
_QUANTILE_UPDATES, _VARIANCE_UPDATES = 100, 2000


@dataclass(eq=False, repr=False)
class TMLE(Efficient):
    """Targeted maximum likelihood, by default exactly as the papers define it.

    The estimators' default, ``method="tmle"``, is ``TMLE("adaptive")``. With ``cross_fit=False``
    the other two fluctuations also keep the papers' standard errors, which have no allowances.

    Parameters
    ----------
    fluctuation : {"covariate", "weighted", "adaptive"}, default="covariate"
        Where the inverse weight goes. "covariate" puts it in the clever covariate, as the papers
        do, and can extrapolate wildly under poor overlap. "weighted" puts it in the rows' weights,
        as R's tmle does, and is not for the variance of the effect. "adaptive" keeps as much of it
        in the covariate as is safe.
    submodel : {"logistic", "linear"}, default="logistic"
        "linear" is for means only, and for comparison: it can leave the outcome's range.
    max_iter : int, default=None
        The most updates. None is 100 for a quantile and 2,000 for the variance of the effect.
        A mean needs one.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.methods import TMLE
    >>> AverageTreatmentEffect(method=TMLE()).set_params(method__fluctuation="weighted").method
    TMLE(fluctuation='weighted')
    """

    _name, _steps = "tmle", {"regression", "mean", "quantile", "survival", "variance"}

    fluctuation: str = "covariate"
    submodel: str = "logistic"
    _: KW_ONLY
    max_iter: int | None = None

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        check_option(self.fluctuation, "fluctuation", ["covariate", "weighted", "adaptive"])
        check_option(self.submodel, "submodel", ["logistic", "linear"])
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter", 1)
        if "quantile" in steps and self.submodel != "logistic":
            raise ValueError("submodel='linear' is for means. A quantile's tilt is logistic.")
        if "survival" in steps and (self.fluctuation == "covariate" or self.submodel == "linear"):
            raise ValueError(
                f"A survival curve has only the logistic, weighted fluctuation; got {self}. Use "
                "method='tmle'."
            )
        if "variance" in steps and (self.fluctuation == "weighted" or self.submodel != "logistic"):
            raise ValueError(
                "The VTE has only the logistic submodel, with the covariate or the adaptive "
                f"fluctuation; got {self}."
            )

    def _is_published(self) -> bool:
        return self.fluctuation != "adaptive"

    def _targets_ate_alone(self) -> bool:
        return self.fluctuation == "adaptive"

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        if self.fluctuation != "adaptive" or not problem.may_temper:
            return super()._means(problem, tasks)
        arms = tempered([t.arm for t in tasks], [t.arm.y - t.predict() for t in tasks])
        return [self._tempered_mean(*pair) for pair in zip(tasks, arms, strict=True)], {}

    def _tempered_mean(self, task: MeanTask, mild: Arm) -> ArmMean:
        """The estimate has the milder weights, and its standard error still has the full ones."""
        fit, arm = self._mean(replace(task, arm=mild)), task.arm
        if mild is arm:
            return fit
        prediction = np.asarray(fit.prediction)
        influence = arm.influence(arm.y, prediction, arm.augmented_mean(arm.y, prediction))
        terms = forgone(arm, mild, arm.y - prediction)
        untargeted = max(terms.sum() ** 2 - terms @ terms, 0.0)
        return replace(fit, influence=influence, untargeted=untargeted)

    def _mean(self, task: MeanTask) -> ArmMean:
        arm, prediction, bounds = task.arm, task.predict(), task.bounds
        if self.submodel == "linear":
            return linear_tmle(arm, prediction, self.fluctuation)
        if self.fluctuation != "adaptive":
            return logistic_tmle(arm, prediction, bounds, self.fluctuation)
        # Rows that are never in the arm may well lie beyond the outcomes seen, and a model that
        # fits should be left to say so.
        wider = bounds
        if task.thin.any():
            unseen = prediction[task.thin & (arm.share > 0)]
            wider = bounds.reaching(unseen, trust=1 - misfit(arm, arm.y - prediction))
        fit = logistic_tmle(arm, prediction, wider, self.fluctuation)
        return replace(fit, estimate=float(np.clip(fit.estimate, bounds.lower, bounds.upper)))

    def _along(self, task: MeanTask, basis: Array) -> Array:
        """The inverse weights go in the rows' weights, so that the step cannot be magnified."""
        prediction, bounds, rows = task.predict(), task.bounds, task.arm.seen
        y, weight = task.arm.y[rows], task.arm.riesz_weight[rows]
        # A model may rightly predict beyond the outcomes seen, which the logistic step would cut.
        if self.submodel == "linear" or any(bounds.is_soft):
            root = np.sqrt(weight)
            step = np.linalg.lstsq(basis[rows] * root[:, None], root * (y - prediction[rows]))[0]
            return np.asarray(prediction + basis @ step)
        offset = bounds.logit(prediction)
        step = fit_logistic(basis[rows], bounds.to_unit(y), weight, offset[rows], tolerance=1e-14)
        return bounds.from_unit(expit(offset + basis @ step))

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.tmle(level, self.fluctuation, self.max_iter or _QUANTILE_UPDATES)

    def _survival(self, task: SurvivalTask) -> SurvivalCurve:
        return task.solve(is_targeted=True)

    def _effect_fit(
        self, initial: ConditionalEffect, logits: Array
    ) -> tuple[ConditionalEffect, int, bool]:
        most = self.max_iter or _VARIANCE_UPDATES
        fit, n_iter = one_step_tmle(initial.arms, logits, most, self.fluctuation)
        return fit, n_iter, fit.is_solved


class Iterative(Efficient):
    _name, _steps = "iterative", {"variance"}

    def _effect_fit(
        self, initial: ConditionalEffect, logits: Array
    ) -> tuple[ConditionalEffect, int, bool]:
        fit, n_iter = iterative_tmle(initial.arms, logits, _VARIANCE_UPDATES)
        return fit, n_iter, fit.is_solved
