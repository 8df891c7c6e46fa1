"""For whom the treatment works: functions on a fitted estimator of an average effect."""

from sktmle.heterogeneity._projection import linear_projection
from sktmle.heterogeneity._ranking import ranking_value, sorted_effects
from sktmle.heterogeneity._results import Findings, Projection, Ranking, RankingDisplay
from sktmle.heterogeneity._rules import Rule, learn_rule, rule_value

__all__ = [
    "Findings",
    "Projection",
    "Ranking",
    "RankingDisplay",
    "Rule",
    "learn_rule",
    "linear_projection",
    "ranking_value",
    "rule_value",
    "sorted_effects",
]
