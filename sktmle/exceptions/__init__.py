"""The warnings and errors of sktmle."""

from sktmle.exceptions._attempts import Attempts
from sktmle.exceptions._warn import (
    Held,
    each_warning_once,
    held_messages,
    held_warnings,
    ignoring,
    merged,
    portable_filters,
    warn,
)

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
