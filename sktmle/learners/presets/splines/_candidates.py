"""What further columns could add to a ridge fit, judged without fitting it again."""

import numpy as np

from sktmle._typing import Array
from sktmle.learners.presets.splines._ridge import BlockRidge

_STRENGTHS = np.array([3, 10, 30, 100, 1e3, 1e4])  # prior over sampling variance


class Candidates:
    """The score and information of blocks of columns, once the present terms have had their say.

    ``residuals`` are weighted. Coefficients are in units of the noise's standard deviation.
    """

    def __init__(
        self, blocks: list[Array], design: Array, fit: BlockRidge, residuals: Array
    ) -> None:
        ends = np.cumsum([block.shape[1] for block in blocks])
        self.spans = np.split(np.arange(ends[-1]), ends[:-1])
        columns = np.hstack(blocks)
        weighted = columns * fit.curvature[:, None]
        overlap = design.T @ weighted
        self.score = columns.T @ residuals / np.sqrt(fit.noise)
        self.information = columns.T @ weighted - overlap.T @ fit.covariance @ overlap

    def log_bayes_factor(self, k: int) -> tuple[float, float]:
        """A block's log Bayes factor, and the prior variance that gives it."""
        span = self.spans[k]
        own = self.information[span[0] : span[-1] + 1, span[0] : span[-1] + 1]
        energy, directions = np.linalg.eigh(own) if len(span) > 1 else (own[0], np.ones((1, 1)))
        if energy[-1] < 1e-8:
            return -np.inf, 0.0
        variances = _STRENGTHS[:, None] / energy[-1]
        inflation = 1 + variances * np.maximum(energy, 0)
        explained = variances * (self.score[span] @ directions) ** 2 / inflation
        log_factor = (explained - np.log(inflation)).sum(axis=1) / 2
        return log_factor.max(), variances[log_factor.argmax(), 0]

    def admit(self, k: int, variance: float) -> None:
        """Judge the other blocks given this one from now on."""
        span = self.spans[k]
        precision = self.information[np.ix_(span, span)] + np.eye(len(span)) / variance
        transfer = np.linalg.solve(precision, self.information[span]).T
        self.score = self.score - transfer @ self.score[span]
        self.information = self.information - transfer @ self.information[span]

    def coefficients(self, variances: dict[int, float]) -> Array:
        """The posterior mean of these blocks together, and 0 for the rest."""
        used = np.concatenate([self.spans[k] for k in variances])
        prior = np.concatenate([np.full(len(self.spans[k]), v) for k, v in variances.items()])
        found = np.zeros(len(self.score))
        precision = self.information[np.ix_(used, used)] + np.diag(1 / prior)
        found[used] = np.linalg.solve(precision, self.score[used])
        return found
