"""Methods with options. Pass one as ``method=``, and search it as ``method__...``."""

from typing import Any

from sklearn.base import BaseEstimator

from sktmle._typing import Learner
from sktmle.inputs._vectors import check_count, check_option

__all__ = ["TMLE", "CollaborativeTMLE", "EmpiricalEfficiency", "EnhancedTMLE"]


class _Method(BaseEstimator):
    _name: str

    def _check(self) -> None:
        """Refuse bad options before any learner runs."""


class _Named(_Method):
    """A method that has no options."""

    def __init__(self, name: str) -> None:
        self.name = self._name = name


class TMLE(_Method):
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

    _name = "tmle"

    def __init__(
        self,
        fluctuation: str = "covariate",
        submodel: str = "logistic",
        *,
        max_iter: int | None = None,
    ) -> None:
        self.fluctuation = fluctuation
        self.submodel = submodel
        self.max_iter = max_iter

    def _check(self) -> None:
        check_option(self.fluctuation, "fluctuation", ["covariate", "weighted", "adaptive"])
        check_option(self.submodel, "submodel", ["logistic", "linear"])
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter", 1)


class CollaborativeTMLE(_Method):
    """TMLE with a propensity model that holds only the covariates the outcome fit needs.

    The candidates are logistic regressions on the columns that reach the propensity learner's
    last step. The fitted estimator has ``selected_covariates_`` and ``selection_path_``.

    Parameters
    ----------
    search : {"greedy", "preordered"}, default="greedy"
        "greedy" tries every unused column at each step, so its cost grows with the square of
        their number. "preordered" takes them in one order.
    order : list of names or positions, default=None
        For "preordered": the columns to try, in turn. None ranks all of them by their
        correlation with the outcome fit's residuals.
    propensity_bounds : "auto" or list of float, default="auto"
        The propensity learner's own prediction, clipped at each of these bounds, gives extra
        candidate columns. "auto" is (0, 0.01, 0.025, 0.05), or none for a logistic regression.
    cv : int, splitter or list of splits, default=5
        The folds that choose the number of covariates.
    submodel : {"logistic", "linear"}, default="logistic"
    """

    _name = "ctmle"

    def __init__(
        self,
        search: str = "greedy",
        *,
        order: Any = None,
        propensity_bounds: Any = "auto",
        cv: Any = 5,
        submodel: str = "logistic",
    ) -> None:
        self.search = search
        self.order = order
        self.propensity_bounds = propensity_bounds
        self.cv = cv
        self.submodel = submodel

    def _check(self) -> None:
        check_option(self.search, "search", ["greedy", "preordered"])
        check_option(self.submodel, "submodel", ["logistic", "linear"])
        if self.order is not None and self.search == "greedy":
            raise ValueError("order is for search='preordered'; the greedy search finds its own.")
        bounds = self.propensity_bounds
        if isinstance(bounds, str):
            check_option(bounds, "propensity_bounds", ["auto"])
        elif not (hasattr(bounds, "__len__") and all(0 <= bound < 0.5 for bound in bounds)):
            raise ValueError(
                f"propensity_bounds must be a list of bounds in [0, 0.5); got {bounds!r}."
            )


class EmpiricalEfficiency(_Method):
    """The augmented estimator whose working model minimises its own estimated variance.

    It relies on the propensity: it is not doubly robust.

    Parameters
    ----------
    learner : regressor or preset name, default=None
        The working model f(X), fitted with the squared inverse weights. None is the "default"
        SuperLearner, which makes the choice of model adaptive.
    """

    _name = "empirical_efficiency"

    def __init__(self, learner: Learner = None) -> None:
        self.learner = learner


class EnhancedTMLE(_Method):
    """A TMLE that, given the right propensity, is at least as efficient as a competitor.

    The fitted estimator has ``representations_``, four forms of the estimate that agree.

    Parameters
    ----------
    learner : regressor or preset name, default=None
        The competitor's working model, as in ``EmpiricalEfficiency``.
    max_iter : int, default=200
    """

    _name = "enhanced"

    def __init__(self, learner: Learner = None, *, max_iter: int = 200) -> None:
        self.learner = learner
        self.max_iter = max_iter

    def _check(self) -> None:
        check_count(self.max_iter, "max_iter", 1)


def _resolve(method: Any, names: tuple[str, ...], target: str) -> Any:
    """The method as an object, if it is one of those defined for the target."""
    name = method._name if isinstance(method, _Method) else method
    if not isinstance(name, str) or name not in names:
        raise ValueError(
            f"method={method!r} is not defined for {target}. Use one of {list(names)}."
        )
    if method == "tmle":
        method = TMLE("adaptive")
    elif isinstance(method, str):
        classes = {c._name: c for c in (CollaborativeTMLE, EmpiricalEfficiency, EnhancedTMLE)}
        method = classes[name]() if name in classes else _Named(name)
    method._check()
    return method
