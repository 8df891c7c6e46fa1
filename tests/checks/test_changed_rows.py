"""The warning that T changes which rows exist."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import sktmle
from benchmarks.composition import CHANGES, NO_CHANGES, sessions


def warns(data, propensity=0.5, weight=None, **options):
    X, T, Y, users = data
    effect = sktmle.AverageTreatmentEffect(propensity, Ridge(), cv=2, random_state=0, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effect.fit(X, T, Y, groups=users, sample_weight=weight)
    texts = [str(w.message) for w in caught if w.category is sktmle.DataWarning]
    is_warned = any("which rows exist" in text and "ratios=" in text for text in texts)
    assert is_warned == any("which rows exist" in text for text in effect.diagnostics().concerns)
    return is_warned


@pytest.mark.parametrize("propensity", [0.5, LogisticRegression()])
@pytest.mark.parametrize("design", CHANGES)
def test_a_variant_that_changes_the_sessions_is_named(design, propensity):
    assert warns(sessions(0, design, 3000), propensity)


@pytest.mark.parametrize("design", NO_CHANGES)
def test_clusters_that_merely_differ_in_size_are_not(design):
    propensity = LogisticRegression() if design.startswith("observational") else 0.5
    assert not any(warns(sessions(seed, design, 3000), propensity) for seed in range(3))


def test_one_of_three_variants_is_enough():
    X, T, Y, users = sessions(0, "more for all", 3000)
    variant = np.where(T, "new", np.where(users % 2, "old", "other"))
    assert warns((X, variant, Y, users), LogisticRegression(), control_label="old")


def test_weights_that_undo_a_sampling_by_arm_raise_no_alarm():
    X, T, Y, users = sessions(0, "by a column", 3000)
    # Half of the control's users are kept, or half of the later sessions of each.
    is_first = np.diff(users, prepend=-1) > 0
    for is_sampled, draw in [(~T, users % 2), (~T & ~is_first, np.arange(len(T)) % 2)]:
        kept = ~is_sampled | (draw == 0)
        data = X[kept], T[kept], Y[kept], users[kept]
        assert not warns(data, weight=1.0 + is_sampled[kept])
