"""A fit's diagnostics, plots and one-page report."""

from sktmle.report._diagnostics import Diagnostics, diagnose
from sktmle.report._displays import (
    BalanceDisplay,
    ConditionalEffectDisplay,
    OverlapDisplay,
    StackingDisplay,
)
from sktmle.report._distribution_display import DistributionDisplay
from sktmle.report._report import make_report
from sktmle.report._survival_display import SurvivalDisplay
