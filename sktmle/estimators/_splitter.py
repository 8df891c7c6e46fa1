"""Folds for a search over a causal estimator."""

from collections.abc import Iterator

import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from sktmle._typing import Seed, Table, Vector
from sktmle.inputs import (
    MAX_LEVELS,
    as_array,
    as_groups,
    as_vector,
    check_count,
    get_column,
    is_frame,
)
from sktmle.learners.engine import Split, draw_seed, stratified_splits


class TreatmentKFold(BaseCrossValidator):
    """Shuffled folds that each hold an even share of every arm, and keep clusters whole.

    Use it as the ``cv`` of a search or of ``cross_validate``. Given only a number, those cut the
    rows in their order, so in a table sorted by T a fold can lack a whole arm.

    Parameters
    ----------
    n_splits : int, default=5
    random_state : int, default=None
        Seeds the shuffle. With None, each call of ``split`` gives other folds.

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import TreatmentKFold
    >>> X, T = np.zeros((12, 1)), np.repeat([0, 1], [9, 3])
    >>> [T[test].tolist() for _, test in TreatmentKFold(3).split(X, T)]
    [[0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 1]]
    """

    __metadata_request__split = {"groups": True}
    shuffle = True  # scikit-learn reads this to tell whether the folds can change

    def __init__(self, n_splits: int = 5, *, random_state: Seed = None) -> None:
        self.n_splits = check_count(n_splits, "n_splits", 2)
        self.random_state = random_state

    def get_n_splits(self, X: Table = None, y: Vector = None, groups: Vector = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(self, X: Table, y: Vector = None, groups: Vector = None) -> Iterator[Split]:
        """The positions of the training rows and of the held-out rows, for each fold.

        Parameters
        ----------
        X : table of shape (n, n_features)
        y : array of shape (n,) or (n, 1 + n_outcomes)
            T, or a table of T and then of Y. Y plays no part.
        groups : array of shape (n,), default=None
            Clusters. One that holds several arms counts for the rarest of them.
        """
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        arms, labels = pd.factorize(as_vector(_treatment(y), "T", n_rows))
        if n_missing := (arms < 0).sum():
            raise ValueError(f"T is missing in {n_missing} rows. Drop those rows.")
        if len(labels) > MAX_LEVELS:
            raise ValueError(
                f"T must have at most {MAX_LEVELS} values, and has {len(labels)}. Check that T and "
                "Y are not swapped."
            )
        groups = as_groups(groups, n_rows)
        splits = stratified_splits(arms, self.n_splits, groups, draw_seed(self.random_state))
        if len(splits) < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} is more than the {len(splits)} "
                f"{'rows' if groups is None else 'clusters'} that there are."
            )
        return iter(splits)


def _treatment(y: Vector) -> Vector:
    if y is None:
        raise ValueError("TreatmentKFold needs T, or T and Y as two columns, as its y.")
    if not (is_frame(y) or hasattr(y, "shape")):
        y = as_array(y, object)
    if len(y.shape) != 2:
        return y
    return get_column(y if is_frame(y) else as_array(y), 0)
