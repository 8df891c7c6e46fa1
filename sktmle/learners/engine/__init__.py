"""How any learner is copied, split, fitted and run in parallel."""

from sktmle.learners.engine._added_columns import (
    keeping_last_columns,
    keeping_through,
    treatment_of,
    with_treatment,
)
from sktmle.learners.engine._boosters import aim_at_quantile, library_of
from sktmle.learners.engine._fitting import (
    check_gives_probabilities,
    check_regressor,
    check_takes_weights,
    configure,
    draw_seed,
    fit_learner,
    fit_transform,
    inherit_input_tags,
    is_linear,
    is_logistic,
    parameters,
    predict_probabilities,
    predict_values,
    prepared,
    spawn_seeds,
    subset,
    takes_weights,
)
from sktmle.learners.engine._parallel import (
    Runner,
    Task,
    delivered,
    import_on_workers,
    large_graphs_allowed,
    limited_threads,
)
from sktmle.learners.engine._parts import (
    grid_entries,
    last_step,
    own_parameters,
    parts,
    transformed,
)
from sktmle.learners.engine._preset_learner import PresetLearner, Residuals, in_chunks
from sktmle.learners.engine._splits import (
    DEFAULT_FOLDS,
    WHOLE,
    WHOLE_BESIDE_TREES,
    FoldSplits,
    Split,
    make_splits,
    sample_size,
    stratified_folds,
    stratified_splits,
    thinned,
)
