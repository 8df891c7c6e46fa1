"""The kinds of nuisance model: what each predicts, and how it is judged and blended."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import logsumexp
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor

from sktmle._typing import Array, Learner, Prediction, Table, Vector
from sktmle.learners.densities import (
    DiscreteHazard,
    Distribution,
    Mixture,
    Stitched,
    distribution_of,
    is_density,
    log_mass,
    resolve_point_masses,
    survival,
)
from sktmle.learners.engine import (
    WHOLE,
    check_gives_probabilities,
    check_regressor,
    configure,
    last_step,
    predict_probabilities,
    predict_values,
    sample_size,
)


class Kind(ABC):
    """``row_scores`` are what stacking needs of each row: its log-likelihood, or its residual."""

    @abstractmethod
    def check(self, learner: Learner, name: str) -> None: ...

    @abstractmethod
    def adapt(self, learner: Learner, y: Array) -> Learner:
        """The learner, or a stand-in, made ready for this training target."""

    @abstractmethod
    def predict(self, model: Learner, X: Table) -> Prediction: ...

    @abstractmethod
    def row_scores(self, prediction: Prediction, y: Array) -> Array: ...

    def keep(self, prediction: Prediction) -> Prediction:
        """The prediction in the form that is stored."""
        if not np.isfinite(prediction).all():
            raise ValueError("it predicted NaN or infinity")
        return prediction

    def risk(self, row_scores: Array, weight: Array, mix: Array) -> float:
        used = row_scores[:, mix > 0]
        mixed = used[:, 0] if used.shape[1] == 1 else logsumexp(used, b=mix[mix > 0], axis=1)
        return -float(np.average(mixed, weights=weight))

    def in_nats(self, risks: Array) -> Array:
        """Risks as negative log-likelihoods, up to a constant."""
        return risks

    def solve(self, row_scores: Array, weight: Array) -> Array:
        return likelihood_weights(row_scores, weight)

    def blend(self, predictions: Sequence[Prediction], mix: Array) -> Prediction:
        return sum(share * prediction for share, prediction in zip(mix, predictions, strict=True))

    def stitch(self, predictions: Sequence[Prediction], rows: Sequence[Array]) -> Prediction:
        stitched = np.empty((sum(map(len, rows)), *predictions[0].shape[1:]))
        for prediction, positions in zip(predictions, rows, strict=True):
            stitched[positions] = prediction
        return stitched


@dataclass(frozen=True)
class Classification(Kind):
    n_classes: int = 2

    def check(self, learner: Learner, name: str) -> None:
        check_gives_probabilities(learner, name)

    def adapt(self, learner: Learner, y: Array) -> Learner:
        return DummyClassifier() if np.ptp(y) == 0 else learner

    def predict(self, model: Learner, X: Table) -> Array:
        return predict_probabilities(model, X, self.n_classes)

    def row_scores(self, prediction: Array, y: Array) -> Array:
        return log_mass(prediction[np.arange(len(y)), y.astype(int)])


@dataclass(frozen=True)
class Regression(Kind):
    def check(self, learner: Learner, name: str) -> None:
        check_regressor(learner, name)

    def adapt(self, learner: Learner, y: Array) -> Learner:
        return DummyRegressor() if np.ptp(y) == 0 else learner

    def predict(self, model: Learner, X: Table) -> Array:
        return predict_values(model, X)

    def row_scores(self, prediction: Array, y: Array) -> Array:
        return y - prediction

    def risk(self, row_scores: Array, weight: Array, mix: Array) -> float:
        return float(np.average((row_scores @ mix) ** 2, weights=weight))

    def in_nats(self, risks: Array) -> Array:
        return np.asarray(np.log(risks + 1e-300) / 2)

    def solve(self, row_scores: Array, weight: Array) -> Array:
        return least_squares_weights(row_scores, weight)


@dataclass(frozen=True)
class Density(Kind):
    """All members and folds share the point masses, so that their likelihoods compare."""

    masses: Array
    grid: Array  # where a user's own density is tabulated

    @classmethod
    def of(cls, y: Array, n_rows: int, point_masses: Vector = "auto") -> "Density":
        masses = resolve_point_masses(point_masses, y)
        levels = np.linspace(0, 1, int(np.clip(2e7 / n_rows, 64, 1000)))
        beyond = (np.ptp(y) or 1.0) * np.geomspace(0.01, 10, 16)
        ends = np.r_[y.min() - beyond, y.max() + beyond, masses, np.nextafter(masses, -np.inf)]
        return cls(masses, np.unique(np.r_[np.quantile(y, levels), ends]))

    def check(self, learner: Learner, name: str) -> None:
        if not (is_density(learner) and hasattr(last_step(learner), "score_samples")):
            raise ValueError(
                f"{name} ({type(last_step(learner)).__name__}) is not a conditional density: it "
                "needs predict_cdf and score_samples. Wrap a classifier in BinnedHazardDensity, "
                "or a regressor in LocationScaleDensity."
            )

    def adapt(self, learner: Learner, y: Array) -> Learner:
        configure(learner, "point_masses", self.masses, lambda old: isinstance(old, str))
        return learner

    def predict(self, model: Learner, X: Table) -> Distribution:
        return distribution_of(model, X, self.grid)

    def row_scores(self, prediction: Distribution, y: Array) -> Array:
        # A floor far below any real value keeps a density's impossible rows finite.
        return np.asarray(np.maximum(prediction.log_likelihood(y, self.masses), -1e6))

    def keep(self, prediction: Distribution) -> Distribution:
        prediction = prediction.compact()
        super().keep(prediction.cdf(np.median(self.grid)))
        return prediction

    def blend(self, predictions: Sequence[Distribution], mix: Array) -> Distribution:
        return predictions[0] if len(predictions) == 1 else Mixture(predictions, mix)

    def stitch(self, predictions: Sequence[Distribution], rows: Sequence[Array]) -> Distribution:
        return predictions[0] if len(predictions) == 1 else Stitched(predictions, rows)


@dataclass(frozen=True)
class Survival(Kind):
    """A classifier of hazards, whose prediction is each row's chance of passing each bin.

    y is twice the number of bins that a row passes, plus one if it then stops and is not censored.
    """

    baseline: Array  # each bin's unadjusted log odds of stopping
    pooled: int = 0  # the number of last columns that indicate T
    whole: int = WHOLE  # the rows of the classifier's table, beyond which it trains on a sample
    seed: int = 0

    def check(self, learner: Learner, name: str) -> None:
        check_gives_probabilities(learner, name)

    def adapt(self, learner: Learner, y: Array) -> Learner:
        return CensoredHazard(learner, self)

    def predict(self, model: Learner, X: Table) -> Array:
        return survival(model.hazard_.predict(X))

    def row_scores(self, prediction: Array, y: Array) -> Array:
        heights, rows = np.pad(prediction, [(0, 0), (1, 1)], constant_values=1), np.arange(len(y))
        return log_mass(heights[rows, y // 2] - y % 2 * heights[rows, y // 2 + 1])


class CensoredHazard(BaseEstimator):
    """A classifier on the table of rows by bins. Once fitted, it is ``hazard_.classifier``."""

    def __init__(self, classifier: Learner, kind: Survival) -> None:
        self.classifier = classifier
        self.kind = kind

    def fit(self, X: Table, y: Array, sample_weight: Vector = None, groups: Vector = None) -> Self:
        kind = self.kind
        self.hazard_ = DiscreteHazard.fit(
            self.classifier,
            X,
            y // 2,
            sample_weight,
            groups,
            count=len(kind.baseline),
            max_rows=sample_size(int(np.sum(y // 2 + y % 2)), kind.whole),
            seed=kind.seed,
            stops=y % 2 == 1,
            baseline=kind.baseline,
            pooled=kind.pooled,
        )
        return self


def least_squares_weights(residuals: Array, weight: Array) -> Array:
    """Minimise the weighted mean square of ``residuals @ a`` over the simplex.

    The objective is homogeneous in ``a``, so non-negative least squares with one added row,
    asking for sum(a) = 1, finds the exact direction.
    """
    root = np.linalg.qr(residuals * np.sqrt(weight)[:, None], mode="r")
    norms = np.linalg.norm(root, axis=0)
    if norms.min() == 0:
        return np.eye(len(norms))[norms.argmin()]
    # Columns of unit length keep one wild member from spoiling the precision of the rest.
    shrink = norms.min() / norms
    system = np.vstack([root / norms, shrink])
    solution = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(norms))[0] * shrink
    return np.asarray(solution / solution.sum())


def likelihood_weights(log_likelihoods: Array, weight: Array) -> Array:
    """Maximise the weighted mean of log(likelihoods @ a) over the simplex.

    Newton's method: each quadratic model is a least-squares problem on the simplex. At the
    optimum no member's mean likelihood ratio to the mixture exceeds 1.
    """
    weight = weight / weight.sum()
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    mix = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(200):
        ratios = likelihoods / (likelihoods @ mix)[:, None]
        if (weight @ ratios).max() < 1 + 1e-9:
            break
        direction = least_squares_weights(ratios - 2, weight) - mix
        change = ratios @ direction
        step = 1.0
        # No row may lose nearly all of its likelihood at once: Newton recovers slowly from that.
        while step > 1e-12 and (
            step * change.min() < -0.9 or weight @ np.log1p(step * change) < -1e-15
        ):
            step /= 2
        mix = mix + step * direction
    mix[mix < 1e-14] = 0
    return np.asarray(mix / mix.sum())
