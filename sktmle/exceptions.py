"""The warnings and errors of sktmle."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = [
    "DataWarning",
    "InferenceWarning",
    "InfluenceWarning",
    "LearnerError",
    "LearnerWarning",
    "MissingOutcomeWarning",
    "PositivityWarning",
    "SktmleWarning",
    "SmallSampleWarning",
    "TargetingWarning",
]


class SktmleWarning(UserWarning):
    """The base of every warning that sktmle gives."""


class DataWarning(SktmleWarning):
    """X or T looks wrong. The message names any column concerned."""


class PositivityWarning(SktmleWarning):
    """Some rows had almost no chance of being in an arm."""


class MissingOutcomeWarning(SktmleWarning):
    """Outcomes are NaN, and are taken to be missing at random."""


class SmallSampleWarning(SktmleWarning):
    """An arm has too few rows or events for what was asked."""


class InfluenceWarning(SktmleWarning):
    """A few rows carry most of the variance."""


class InferenceWarning(SktmleWarning):
    """No valid standard error is available, or bootstrap draws failed."""


class TargetingWarning(SktmleWarning):
    """The method stopped before it had solved its equations."""


class LearnerWarning(SktmleWarning):
    """A learner warned, was dropped from its library, or distorts probabilities."""


class LearnerError(ValueError, TypeError):
    """A learner failed. It is both a ValueError and a TypeError, as learners raise either."""


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Hold warnings back, then give one of each class with its distinct messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages: dict[type[Warning], dict[str, None]] = {}
    for warning in caught:
        messages.setdefault(warning.category, {})[str(warning.message)] = None
    for category, texts in messages.items():
        shown, rest = list(texts)[:6], len(texts) - 6
        warnings.warn("\n".join(shown + [f"And {rest} more."] * (rest > 0)), category, stacklevel=4)
