"""The warning that T changes which rows exist."""

import warnings

import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import sktmle
from benchmarks.composition import CHANGES, NO_CHANGES, sessions


def warns(design, seed, propensity=0.5):
    X, T, Y, users = sessions(seed, design, n=3000)
    effect = sktmle.AverageTreatmentEffect(propensity, Ridge(), cv=2, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effect.fit(X, T, Y, groups=users)
    texts = [str(w.message) for w in caught if w.category is sktmle.DataWarning]
    is_warned = any("which rows exist" in text and "derive" in text for text in texts)
    assert is_warned == any("which rows exist" in text for text in effect.diagnostics(X).concerns)
    return is_warned


@pytest.mark.parametrize("propensity", [0.5, LogisticRegression()])
@pytest.mark.parametrize("design", CHANGES)
def test_a_variant_that_changes_the_sessions_is_named(design, propensity):
    assert warns(design, 0, propensity)


@pytest.mark.parametrize("design", NO_CHANGES)
def test_clusters_that_merely_differ_in_size_are_not(design):
    propensity = LogisticRegression() if design.startswith("observational") else 0.5
    assert not any(warns(design, seed, propensity) for seed in range(3))
