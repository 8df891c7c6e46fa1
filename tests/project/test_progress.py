"""The progress bar appears for a person, after a while, and never in a log."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from sktmle import AverageTreatmentEffect, SuperLearnerRegressor
from tests.helpers import simple_data

X, T, Y = simple_data()


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def shown(monkeypatch):
    """What a call writes to a kind of stream, given so many seconds of patience."""

    def run(call, stream=Terminal, patience=0):
        monkeypatch.setattr("sktmle._progress._PATIENCE", patience)
        monkeypatch.setattr("sys.stderr", written := stream())
        call()
        return written.getvalue()

    return run


def fit(outcomes=Y, **options):
    effect = AverageTreatmentEffect(LogisticRegression(), LinearRegression(), random_state=0)
    return effect.set_params(**options).fit(X, T, outcomes)


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_long_call_shows_one_line_and_clears_it(shown, stream):
    text = shown(fit, stream)
    assert "Fitting learners" in text and "/15" in text and "\n" not in text
    assert not text.rstrip("\r").rpartition("\r")[2].strip()


def test_it_is_silent_in_a_log_in_a_thread_when_quick_and_when_told(shown):
    with ThreadPoolExecutor(1) as pool:
        assert not shown(lambda: pool.submit(fit).result())
    assert not shown(fit, io.StringIO)
    assert not shown(fit, patience=1e6)
    assert not shown(lambda: fit(verbose=0).report(X, n_refits=1))
    stack = SuperLearnerRegressor([("a", LinearRegression())], nested=True, cv=2)
    assert not shown(lambda: fit(verbose=0, outcome_learner=stack))


def test_it_counts_outcomes_refits_and_draws(shown):
    assert "Outcome 2/2, Fitting learners" in shown(lambda: fit(np.c_[Y, Y**2]))
    effect = fit()
    assert "Split 2/2, Fitting learners" in shown(lambda: effect.report(X, n_refits=2))
    assert "Bootstrap" in shown(lambda: effect.positivity_bias(X, n_draws=2))
    assert "Fitting learners" in shown(lambda: SuperLearnerRegressor("linear").fit(X, Y))


def test_an_unknown_setting_is_refused():
    with pytest.raises(ValueError, match="verbose must be 'auto', 0 or 1"):
        fit(verbose="yes")
