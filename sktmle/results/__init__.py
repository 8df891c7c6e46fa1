"""Estimates with their uncertainty, what can be made of them, and their plot and page."""

from sktmle.results._by_outcome import ByOutcome, stacked
from sktmle.results._contrasts import (
    Contrast,
    Difference,
    Identity,
    Lift,
    Ratio,
    as_contrast,
    quotient,
)
from sktmle.results._display import ARM_COLOURS, Display, RowDisplay, as_text, percent_tick
from sktmle.results._effect_display import EffectDisplay
from sktmle.results._estimates import OWN_NAMES, Estimates, Summaries
from sktmle.results._page import Report, Section, text_table
from sktmle.results._readout import readout
from sktmle.results._tests import ADJUST_DOC, TESTS_DOC, Tests, check_level
