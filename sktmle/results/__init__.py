"""Estimates with their uncertainty, what can be made of them, and their plot."""

from sktmle.results._display import ARM_COLOURS, Display, RowDisplay, as_text
from sktmle.results._effect_display import EffectDisplay
from sktmle.results._estimates import OWN_NAMES, Estimates, Summaries, check_level
