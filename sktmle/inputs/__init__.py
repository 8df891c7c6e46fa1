"""Whatever users pass, turned into a checked design and outcome."""

from sktmle.inputs._arguments import aligned_vector, check_aligned, read_design, read_outcome
from sktmle.inputs._censored import CensoredOutcome
from sktmle.inputs._columns import Column, labels_of
from sktmle.inputs._design import Design, ModelErrors, Outcome, Propensity
from sktmle.inputs._doses import FEWEST_NEAR_DOSE, DoseDesign, Policy, Redrawn, read_policies
from sktmle.inputs._encoder import TableEncoder, Whole
from sktmle.inputs._fingerprints import Fingerprint, RowIdentity, count_slopes, sketches_agree
from sktmle.inputs._meanings import MOST_INDICATORS
from sktmle.inputs._ratios import (
    Ratios,
    check_by_group,
    per_group,
    read_ratios,
    summed_design,
    warn_of_unlike_gaps,
    with_table,
)
from sktmle.inputs._reading import MISSING, read_labels, read_vectors
from sktmle.inputs._table import (
    append_columns,
    as_array,
    as_dense,
    as_fitted_table,
    as_series,
    as_table,
    between,
    blanked,
    by_block,
    by_row,
    column_labels,
    column_names,
    first_columns,
    get_column,
    is_frame,
    own_copy,
    remember_columns,
    summed,
    take,
    with_names,
)
from sktmle.inputs._treatment import (
    MAX_LEVELS,
    ByLevel,
    Coding,
    Levels,
    as_propensity,
    by_level,
    declared_levels,
    matched,
    typed_labels,
)
from sktmle.inputs._vectors import (
    LIMITS,
    as_amounts,
    as_groups,
    as_levels,
    as_numbers,
    as_outcome,
    as_vector,
    as_weights,
    check_count,
    check_estimates,
    check_option,
    check_preset_columns,
    common_index,
)
