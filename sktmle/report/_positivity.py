"""Words for poor overlap: which rows lack it, and which question the data can still answer."""

from typing import Any

import numpy as np
from sklearn.metrics import matthews_corrcoef
from sklearn.tree import DecisionTreeClassifier

from sktmle._typing import Array, Table
from sktmle.inputs._encoder import TableEncoder
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import take
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._nuisances import Nuisances

_TOLERATED_SHARE = 0.05  # of the population, with too little chance of an arm
_IMPOSSIBLE = 1e-6
_ROWS_SEARCHED, _CELLS_SEARCHED = 4000, 2_000_000
# A rule is stated if its correlation with the rows concerned is this high, and a longer one must
# gain this much.
_LEAST_CORRELATION, _LEAST_GAIN = 0.5, 0.05


def positivity_concern(sample: Sample, nuisances: Nuisances, overlap: Overlap) -> str:
    """Words for poor overlap, or nothing."""
    bound = max(overlap.bound, overlap.automatic_bound)
    thin, share = overlap.thin, overlap.arms[0].share
    total = overlap.share_below(bound)
    if total <= _TOLERATED_SHARE and not overlap.share_below(_IMPOSSIBLE):
        return ""
    among = "the treated" if overlap.on_treated else "all rows"
    sentences, lacking = [], []
    for arm, rows in zip(sample.arms, thin, strict=True):
        if share @ rows > total / 10:
            lacking.append(arm)
            state = ("untreated", "treated")[arm] if len(sample.arms) > 1 else "observed"
            state += " with Y observed" * bool(sample.missing.any())
            sentences.append(
                f"{_percent(share @ rows)} of {among} have under a {bound:.2g} chance of being "
                f"{state}. {_describe(sample.X, rows, share)}"
            )
    # Would the same rows be thin if no outcome were missing?
    assigned = np.array([1 - nuisances.propensity, nuisances.propensity])[list(sample.arms)]
    by_treatment = share @ (thin & (assigned < bound)).any(axis=0) > total / 2
    return (
        f"Overlap is poor: {' '.join(sentences)} For those rows the estimate rests on the outcome "
        f"model alone. {_answerable(sample, overlap, lacking if by_treatment else [])} "
        f"{overlap.share_clipped:.1%} of rows were clipped, and clipping_path() shows how much the "
        "bound matters."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "Under 0.1%"


def _answerable(sample: Sample, overlap: Overlap, lacking: list[int]) -> str:
    classes = "AverageEffectOnTreated or QuantileEffectOnTreated"
    if len(sample.arms) == 1:
        return "The data can still describe the other rows: drop these, and fit again."
    if overlap.on_treated or len(lacking) != 1:
        return "The data can still give the effect among the other rows: drop these, and fit again."
    if lacking == [1]:
        return f"The data can still give the effect on the treated: use {classes}."
    return (
        f"The data can still give the effect on the untreated: use {classes} with treated_label "
        "set to the controls' value, and reverse the sign."
    )


def _describe(X: Table, flagged: Array, share: Array) -> str:
    """A short rule in the columns of X that picks out the flagged rows, or some of them."""
    rule = "" if X is None else _rule(X, flagged, share)
    if rule:
        return f"They are mostly the rows with {rule}."
    return (
        f"They include the rows at positions {np.flatnonzero(flagged & (share > 0))[:3].tolist()}."
    )


def _rule(X: Table, flagged: Array, share: Array) -> str:
    rng, size = np.random.default_rng(0), min(_ROWS_SEARCHED, _CELLS_SEARCHED // X.shape[1] + 50)
    sides = [np.flatnonzero((flagged == side) & (share > 0)) for side in (False, True)]
    chosen = [rng.permutation(side)[: size // 2] for side in sides]
    if not all(map(len, chosen)):
        return ""
    rows = np.concatenate(chosen)
    weight = np.concatenate(
        [share[c] * share[s].sum() / share[c].sum() for c, s in zip(chosen, sides, strict=True)]
    )
    try:
        encoder = TableEncoder().fit(table := take(X, rows))
        encoded = encoder.transform(table)
    except (TypeError, ValueError):  # a table that only the user's own learners can read
        return ""
    flagged, best, needed = flagged[rows], "", _LEAST_CORRELATION
    for n_leaves in (2, 3, 4, 5):
        # Weights halfway to balance, so that the tree neither ignores nor overrates a few rows.
        model = DecisionTreeClassifier(max_leaf_nodes=n_leaves, random_state=0)
        found = model.fit(encoded, flagged, np.sqrt(weight)).predict(encoded)
        if (
            np.ptp(1 * found)
            and (r := matthews_corrcoef(flagged, found, sample_weight=weight)) > needed
        ):
            paths = _flagging_paths(model.tree_, encoder)
            best, needed = ", or with ".join(map(" and ".join, paths)), r + _LEAST_GAIN
    return best


def _flagging_paths(tree: Any, encoder: TableEncoder, node: int = 0) -> list[tuple[str, ...]]:
    """The conditions below this node under which a row is flagged. An empty one always holds."""
    if tree.children_left[node] < 0:
        return [()] if tree.value[node, 0].argmax() else []
    tests = encoder.describe_cut(tree.feature[node], tree.threshold[node])
    children = tree.children_left[node], tree.children_right[node]
    sides = [_flagging_paths(tree, encoder, child) for child in children]
    if sides == [[()], [()]]:
        return [()]
    # "A, or not A and B" is "A, or B".
    return [
        path if other == [()] else (test, *path)
        for test, side, other in zip(tests, sides, sides[::-1], strict=True)
        for path in side
    ]
