"""What is worrying about data or a fit, found and put into words."""

from sktmle.checks._assignment import changed_rows_message, sample_ratio_message
from sktmle.checks._audit import warn_of_data
from sktmle.checks._balance import IMBALANCE, check_balance, profile
from sktmle.checks._confounding import RawColumns
from sktmle.checks._doses import dose_overlap
from sktmle.checks._influence import check_influence, concentration_message
from sktmle.checks._models import (
    chance_limit,
    check_outcome,
    check_overlap,
    check_propensity,
    check_targeting,
)
from sktmle.checks._own_predictions import warn_if_own
from sktmle.checks._positivity import Populations, positivity_concern, trial_size
from sktmle.checks._rules import point_to_rows
from sktmle.checks._words import (
    Concern,
    column_places,
    fixed,
    interval_columns,
    interval_parts,
    listed,
    named,
    number,
    p_text,
    sentence,
    subject,
    with_interval,
)
