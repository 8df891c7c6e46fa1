"""Where the spline learner's steps cut their columns."""

from typing import NamedTuple

import numpy as np

from sktmle._typing import Array
from sktmle.learners._evidence import BlockRidge
from sktmle.learners._terms import Term, Terms

_GRID_SIZE = 200


class Cut(NamedTuple):
    column: int
    place: float


def cuts_of(term: Term) -> list[Cut]:
    return [Cut(f.column, f.cut) for f in term if f.is_step]


def moved(term: Term, places: dict[Cut, float]) -> Term:
    return tuple(
        f._replace(cut=places.get(Cut(f.column, f.cut), f.cut)) if f.is_step else f for f in term
    )


def best_cuts(x: Array, order: Array, scores: Array) -> list[tuple[float, float]]:
    """For each column of ``scores``, the statistic and the place of its best cut along x."""
    x, scores = x[order], scores[order]
    ends = np.unique(x.searchsorted(x[np.linspace(0, len(x) - 1, _GRID_SIZE).astype(int)], "right"))
    starts = np.r_[0, ends[:-1]]
    sums = np.add.reduceat(scores, starts).cumsum(axis=0)
    squares = np.add.reduceat(scores**2, starts).cumsum(axis=0)
    share = squares[:-1] / np.maximum(squares[-1], 1e-30)
    balance = share * (1 - share)
    statistic = (sums[:-1] - share * sums[-1]) ** 2 / np.maximum(balance * squares[-1], 1e-30)
    statistic[balance < 0.03] = 0
    return [
        (statistic[at, k], _just_before(x, ends[at]))
        for k, at in enumerate(statistic.argmax(axis=0) if len(statistic) else ())
    ]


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
        evidence = -np.cumsum(gain[order])[ends - 1]
        mass = np.cumsum(np.exp(evidence - evidence.max()))
        place = _just_before(ordered, ends[mass.searchsorted(mass[-1] / 2)])
        residuals = if_below - fit.curvature * jump * (x > place)
        if place != cut.place:
            places[cut] = place
    return places


def _just_before(ordered: Array, position: int) -> float:
    return (float(ordered[position - 1]) + float(ordered[position])) / 2
