"""Where the spline learner's steps cut their columns."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sktmle._typing import Array
from sktmle.learners.presets.splines._ridge import BlockRidge
from sktmle.learners.presets.splines._terms import Term, Terms

_GRID_SIZE = 200  # places for a cut, so that each holds half a percent of the rows


class Cut(NamedTuple):
    column: int
    place: float


def cuts_of(term: Term) -> list[Cut]:
    return [Cut(f.column, f.cut) for f in term if f.is_step]


def moved(term: Term, places: dict[Cut, float]) -> Term:
    return tuple(
        f._replace(cut=places.get(Cut(f.column, f.cut), f.cut)) if f.is_step else f for f in term
    )


class CutGrid(NamedTuple):
    """The places at which a column may be cut, and the rows between them."""

    places: Array
    bins: csr_array  # bins by rows

    @classmethod
    def of(cls, x: Array, order: Array) -> "CutGrid":
        x = x[order].astype(float)
        ends = np.unique(
            x.searchsorted(x[np.linspace(0, len(x) - 1, _GRID_SIZE).astype(int)], "right")
        )
        bins = csr_array(
            (np.ones(len(x), np.float32), order, np.append(0, ends)), (len(ends), len(x))
        )
        return cls((x[ends[:-1] - 1] + x[ends[:-1]]) / 2, bins)

    def best(self, moments: Array) -> list[tuple[float, float]]:
        """For each score in ``with_squares(scores)``, the statistic and place of its best cut."""
        if not len(self.places):
            return []
        running, count = (self.bins @ moments).cumsum(axis=0), moments.shape[1] // 2
        sums, squares = running[:, :count], running[:, count:]
        share = squares[:-1] / np.maximum(squares[-1], 1e-30)
        balance = share * (1 - share)
        statistic = (sums[:-1] - share * sums[-1]) ** 2 / np.maximum(balance * squares[-1], 1e-30)
        statistic[balance < 0.03] = 0
        best = statistic.argmax(axis=0)
        found = statistic[best, np.arange(count)]
        return list(zip(found.tolist(), self.places[best].tolist(), strict=True))


def with_squares(scores: Array) -> Array:
    return np.ascontiguousarray(np.hstack([scores, scores**2]))


def better_places(
    terms: Terms, coefficients: dict[Term, Array], fit: BlockRidge, residuals: Array
) -> dict[Cut, float]:
    """The cuts that should move: each in turn goes to its posterior median, given all the rest.

    A cut is first placed against residuals that hold much else, and so is seldom quite right.
    """
    places: dict[Cut, float] = {}
    for cut in dict.fromkeys(cut for term in coefficients for cut in cuts_of(term)):
        if not terms.bases[cut.column].is_curved:
            continue
        users = {t: values for t, values in coefficients.items() if cut in cuts_of(t)}
        above, below = (
            terms.total({moved(t, places | {cut: end}): values for t, values in users.items()})
            for end in (-np.inf, np.inf)
        )
        x, jump, order = terms.X[:, cut.column], above - below, terms.order(cut.column)
        if_below = residuals + fit.curvature * jump * (x > cut.place)
        gain = jump * (if_below - fit.curvature * jump / 2) / fit.noise  # of a row that is above
        ordered = x[order]
        ends = np.flatnonzero(np.diff(ordered)) + 1
        log_factor = -np.cumsum(gain[order])[ends - 1]
        mass = np.cumsum(np.exp(log_factor - log_factor.max()))
        end = ends[mass.searchsorted(mass[-1] / 2)]
        place = (float(ordered[end - 1]) + float(ordered[end])) / 2
        residuals = if_below - fit.curvature * jump * (x > place)
        if place != cut.place:
            places[cut] = place
    return places
