"""Stacking with convex weights that minimise the cross-validated risk."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Bunch, Tags, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from sktmle._docstrings import fill_doc
from sktmle._progress import progress
from sktmle._typing import Array, Folds, Learner, Seed, Table, Vector
from sktmle.exceptions import each_warning_once
from sktmle.inputs import (
    TableEncoder,
    as_fitted_table,
    as_groups,
    as_outcome,
    as_table,
    as_vector,
    as_weights,
    check_option,
    remember_columns,
)
from sktmle.learners.densities import DensityMixin, Distribution, find_point_masses
from sktmle.learners.engine import Runner, draw_seed, inherit_input_tags, make_splits, parameters
from sktmle.learners.presets import (
    ADDITIONS,
    PRESETS,
    pooled_members,
    preset_members,
    retired_members,
)
from sktmle.learners.stacking import (
    Classification,
    Density,
    Kind,
    Library,
    Model,
    Regression,
    fit_libraries,
    library_table,
)

_SHARED_DOC = """
    Parameters
    ----------
    estimators : list of (str, estimator), or {"linear", "fast", "default", "thorough"}
        The library, or a preset. A member that raises or predicts NaN is dropped with a
        warning. ``set_params(name__parameter=...)`` reaches a member of a list.
    cv : int, splitter or list of splits, default=5
    discrete : bool, default=False
        Give all the weight to the single best member.
    nested : bool, default=False
        Matters inside a cross-fitted causal estimator. False shares that estimator's folds:
        each member is fitted once a fold, and a fold's weights come from the other folds.
        True runs the whole SuperLearner, with its own ``cv``, inside each fold.
    preprocessor : transformer, default=None
        Fitted once on X alone, and applied before every member.
    preset : {"linear", "fast", "default", "thorough"}, default=None
        The preset that a list of ``estimators`` came from, as ``from_preset`` sets it. The list
        then gets all that a preset adds, however it is edited.
    without : list of str, default=()
        What a preset is not to add, of "pooling", "calibration", "balancing", "final_regression",
        "tempering", "remainder" and "screening". All but the last matter only inside a causal
        estimator.
    random_state : int, default=None
        Seeds the folds, and the members that have no seed.
    n_jobs : int, default=None
    verbose : "auto" or int, default="auto"
        "auto" shows a progress bar once a call has run for two seconds, but only in a terminal or
        a notebook. 0 never shows one. 1 always does, even in a log.

    Attributes
    ----------
    weights_ : ndarray, one for each member, summing to 1.
    cv_risk_ : ndarray, each member's cross-validated risk; NaN if it was dropped.
    ensemble_risk_ : float, the risk of the weighted held-out predictions.
    named_estimators_ : Bunch of the members with positive weight, refitted on all rows.
"""


@dataclass(eq=False, repr=False)
class SuperLearner(BaseEstimator, ABC):
    _preset_kind: ClassVar[str]

    estimators: Any = "default"
    _: KW_ONLY
    cv: Folds = 5
    discrete: bool = False
    nested: bool = False
    preprocessor: Learner = None
    preset: str | None = None
    without: Collection[str] = ()
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: int | str = "auto"

    @classmethod
    def from_preset(cls, name: str = "default", **keywords: Any) -> Self:
        """A preset with its library spelled out as a list, to extend or to tune."""
        keywords.setdefault("preprocessor", TableEncoder(level_codes=True))
        return cls(preset_members(cls._preset_kind, name), preset=name, **keywords)

    def fit(self, X: Table, y: Vector, sample_weight: Vector = None, groups: Vector = None) -> Self:
        """Cross-validate the library, solve for the weights, and refit on all rows."""
        X = as_table(X)
        n = X.shape[0]
        self._kind, y, strata = self._encode(y, n)
        weight, groups = as_weights(sample_weight, n), as_groups(groups, n)
        remember_columns(self, X)
        seed, library = draw_seed(self.random_state), self._library()
        splits = make_splits(self.cv, X, y, strata, groups, seed)
        usable = np.ones(n, dtype=bool) if weight is None else weight > 0
        model = Model(
            name=type(self).__name__,
            library=library,
            kind=self._kind,
            X=X,
            y=y,
            usable=usable,
            weight=weight,
            groups=groups,
            splits=splits,
            seed=seed,
        )
        runner = Runner(self.n_jobs, self.verbose)
        with each_warning_once(), progress(self.verbose):
            [folds] = fit_libraries([model], runner)
            weights = folds.weights()
            chosen = replace(library, members={name: library.members[name] for name in weights})
            everything = [(np.arange(n), np.arange(0))]
            [final] = fit_libraries(
                [replace(folds.model, library=chosen, splits=everything)], runner
            )
        if len(final.fits) < len(weights):
            folds = replace(folds, fits={name: folds.fits[name] for name in final.fits})
            weights = folds.weights()
        self._names = list(library.members)
        self.weights_ = np.array([weights.get(name, 0.0) for name in self._names])
        self.cv_risk_, self.ensemble_risk_ = folds.risks(), folds.risk(weights)
        self.named_estimators_ = Bunch(**{name: final.fits[name][0].learner for name in weights})
        self.preprocessor_ = folds.model.preprocessor
        return self

    def summary(self) -> pd.DataFrame:
        """Each member's cross-validated risk and weight."""
        check_is_fitted(self)
        return library_table(self._names, self.cv_risk_, self.weights_)

    @abstractmethod
    def _encode(self, y: Vector, n_rows: int) -> tuple[Kind, Array, Array]:
        """The kind of model, the numeric target and the strata of the folds."""

    def _blend(self, X: Table) -> Any:
        X = X if self.preprocessor_ is None else self.preprocessor_.transform(X)
        predictions = [self._kind.predict(model, X) for model in self.named_estimators_.values()]
        return self._kind.blend(predictions, self.weights_[self.weights_ > 0])

    def _predict(self, X: Table) -> Array:
        check_is_fitted(self)
        return np.asarray(self._blend(as_fitted_table(self, X)))

    @property
    def _preset(self) -> str | None:
        return self.estimators if isinstance(self.estimators, str) else self.preset

    @property
    def _is_standard(self) -> bool:
        """Is it a preset with its own reading of X, and on the causal estimator's folds?"""
        is_named = isinstance(self.estimators, str) and self.preprocessor is None
        has_encoder = is_named or isinstance(self.preprocessor, TableEncoder)
        return self._preset is not None and has_encoder and not self.nested

    def _adds(self, addition: str) -> bool:
        if isinstance(self.without, str) or not isinstance(self.without, Collection):
            raise ValueError(f"without must be a list of names; got {self.without!r}.")
        for name in self.without:
            check_option(name, "Each name in without", ADDITIONS)
        if self._preset == "linear" and addition in ("tempering", "remainder", "screening"):
            return False  # these need a library of flexible members
        applies = self._preset is not None if addition == "screening" else self._is_standard
        return applies and addition not in self.without

    def _library(self, pooled: int = 0) -> Library:
        """``pooled`` is the number of last columns of X that give the treatment."""
        check_option(self.discrete, "discrete", [False, True])
        check_option(self.preset, "preset", [None, *PRESETS])
        kind, preset, encoder = self._preset_kind, self._preset, self.preprocessor
        pooled = pooled if self._adds("pooling") else 0
        if isinstance(self.estimators, str):
            members = dict(preset_members(kind, self.estimators, pooled))
            encoder = TableEncoder(level_codes=True) if encoder is None else encoder
        else:
            members = self._checked_members()
            if preset and pooled:
                members = pooled_members(kind, preset, members, pooled)
        screens = self._adds("screening")
        return Library(members, encoder, self.discrete, is_preset=bool(preset), screens=screens)

    def _checked_members(self) -> dict[str, Learner]:
        members = self._members()
        if not members or not all(hasattr(member, "fit") for member in members.values()):
            raise ValueError(
                "estimators must be a preset's name or a non-empty list of (name, estimator) "
                f"pairs; got {self.estimators!r}."
            )
        # Released programs may have given a member the name of one of the two newer parameters.
        reserved = self.get_params(deep=False).keys() - {"preset", "without"}
        if len(members) < len(self.estimators) or any("__" in m or m in reserved for m in members):
            raise ValueError(
                "The names in estimators must be distinct, free of '__' and unlike the "
                f"parameters' names; got {[name for name, _ in self.estimators]}."
            )
        return members

    def _members(self) -> dict[str, Learner]:
        """The named members, or nothing if ``estimators`` is not a list of pairs."""
        pairs = self.estimators if isinstance(self.estimators, list | tuple) else []
        valid = all(
            isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[0], str) for p in pairs
        )
        return dict(pairs) if valid else {}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with each member's under ``name__parameter``."""
        found = dict(super().get_params(deep=deep))
        for name, member in self._members().items() if deep else ():
            found[name] = member
            found.update({f"{name}__{k}": v for k, v in parameters(member).items()})
        return found

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A member's name replaces that member."""
        self.estimators = params.pop("estimators", self.estimators)
        if isinstance(self.preset, str) and (members := self._members()):
            named = {key.partition("__")[0] for key in params} - members.keys()
            retired = retired_members(self._preset_kind).items()
            if back := [(name, make()) for name, make in retired if name in named]:
                self.estimators = [*self.estimators, *back]
        if set(params) & set(self._members()):
            self.estimators = [(name, params.pop(name, old)) for name, old in self.estimators]
        super().set_params(**params)
        return self

    def __sklearn_tags__(self) -> Tags:
        members = list(self._members().values()) if self.preprocessor is None else []
        # Members that refuse an input are dropped, so one that takes it is enough.
        return inherit_input_tags(super().__sklearn_tags__(), members, any if members else all)


@fill_doc(shared=_SHARED_DOC)
class SuperLearnerClassifier(ClassifierMixin, SuperLearner):
    """The mixture of classifiers' probabilities with the least cross-validated log loss.

    {shared}

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn.dummy import DummyClassifier
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sktmle import SuperLearnerClassifier
    >>> library = [("mean", DummyClassifier()), ("logistic", LogisticRegression())]
    >>> stack = SuperLearnerClassifier(library, random_state=0)
    >>> stack.fit(*make_classification(500, random_state=0)).summary()["weight"].idxmax()
    'logistic'
    """

    _preset_kind = "classifier"

    def _encode(self, y: Vector, n_rows: int) -> tuple[Kind, Array, Array]:
        labels = as_vector(_flattened(y), "y", n_rows)
        if labels.isna().any() or labels.isin([np.inf, -np.inf]).any():
            raise ValueError("y holds NaN or infinity. Every row needs a class.")
        check_classification_targets(labels)
        self.classes_, codes = np.unique(np.asarray(labels), return_inverse=True)
        return Classification(len(self.classes_)), codes, codes

    def predict_proba(self, X: Table) -> Array:
        """The probability of each class."""
        return self._predict(X)

    def predict(self, X: Table) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])


@fill_doc(shared=_SHARED_DOC)
class SuperLearnerRegressor(RegressorMixin, SuperLearner):
    """The convex combination of regressors with the least cross-validated squared error.

    {shared}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sktmle import SuperLearnerRegressor
    >>> stack = SuperLearnerRegressor("fast", random_state=0).fit(*load_diabetes(return_X_y=True))
    >>> print(stack.weights_.sum().round(9))
    1.0
    """

    _preset_kind = "regressor"

    def _encode(self, y: Vector, n_rows: int) -> tuple[Kind, Array, Array]:
        return Regression(), as_outcome(_flattened(y), n_rows), np.zeros(n_rows)

    def predict(self, X: Table) -> Array:
        """The weighted prediction."""
        return self._predict(X)


@fill_doc(shared=_SHARED_DOC)
@dataclass(eq=False, repr=False, kw_only=True)
class SuperLearnerDensity(DensityMixin, SuperLearner):
    """The mixture of conditional densities with the best cross-validated log-likelihood.

    This is Díaz (2017), Appendix B. All members are scored on the same point masses: those of
    ``point_masses``, which by default are found once from all of y.

    {shared}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sktmle import BinnedHazardDensity, LocationScaleDensity, SuperLearnerDensity
    >>> X, y = load_diabetes(return_X_y=True)
    >>> library = [("linear", LocationScaleDensity()), ("hazard", BinnedHazardDensity())]
    >>> stack = SuperLearnerDensity(library, random_state=0).fit(X, y)
    >>> stack.predict_quantiles(X[:4], [0.1, 0.9]).shape
    (4, 2)
    """

    _preset_kind = "density"

    point_masses: Vector = "auto"

    def _encode(self, y: Vector, n_rows: int) -> tuple[Kind, Array, Array]:
        y = as_outcome(y, n_rows)
        kind = Density.of(y, n_rows, self.point_masses)
        self.point_masses_, self._scored_masses = kind.masses, find_point_masses(y)
        return kind, y, np.where(np.isin(y, kind.masses), np.searchsorted(kind.masses, y), -1)

    def _distribution(self, X: Table) -> Distribution:
        return self._blend(X)

    def _log_likelihood(self, distribution: Distribution, y: Array) -> Array:
        return self._kind.row_scores(distribution, y)


def _flattened(y: Vector) -> Any:
    """scikit-learn's supervised estimators warn of a column, and flatten it."""
    return column_or_1d(y, warn=True) if len(getattr(y, "shape", ())) == 2 else y
