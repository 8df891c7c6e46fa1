"""The parts of the estimators' docstrings that they share."""

PROPENSITY = """
    propensity_learner : classifier, preset name, float or dict, default=None
        The model for T given X: any classifier with ``predict_proba``, or "linear", "fast",
        "default" (None) or "thorough". For a randomised trial, give the known chance of treatment,
        or a dict with the chance of each level.
"""

DENSITY = """
    density_learner : density, classifier, regressor or preset name, default=None
        The model for Y given X. A classifier is wrapped in
        ``BinnedHazardDensity`` and a regressor in ``LocationScaleDensity``.
    adjust_for_propensity : bool, default=False
        Give the density the propensity's log odds as a last column, which protects a
        misspecified outcome model.
"""

QUANTILES = """
    quantiles : float or list of float, default=0.5
        All levels share one set of nuisance fits.
    method : str or ``TMLE``, default="tmle"
        "tmle", "aipw", "one_step", "ipw", "firpo" or "plugin".
"""

OUTCOME = """
    outcome_learner : regressor, classifier or preset name, default=None
        The model for the mean of Y. A classifier needs Y to be 0/1. "linear" fits any number of
        outcomes at about twice the cost of CUPED.
    outcome_bounds : (float, float), default=None
        The known range of Y. None takes the observed range.
"""

RATIOS = """
    ratios : dict, default=None
        A name for each pair of Y's columns, as in ``{"click rate": ("clicks", "sessions")}``. The
        ratio of their sums becomes a further outcome. If T is given to whole ``groups``, those two
        columns are first summed over each group's rows, and their own effects are per group.
"""

MEAN_METHODS = """
    method : str or an object of ``sktmle.methods``, default="tmle"
        "tmle", "ctmle", "enhanced", "empirical_efficiency", "aipw", "ipw", "hajek", "plugin",
        "unadjusted", "wls", "bht", "prc", "cao", "tan_ols", "tan_wls" or "tan_rv".
"""

CONTRAST = """
    contrast : {"difference", "ratio", "odds_ratio", "lift"}, default="difference"
        Lift is the difference over the control's value. For the two ratios, ``stderr_`` and
        ``influence_`` are on the log scale, as is the building of intervals.
"""

POPULATION = """
    population : {"all", "treated", "controls", "overlap", "trimmed"}, default="all"
        Whom the effect is for. "overlap" weights each row by e(1 - e), and "trimmed" leaves out
        the rows with extreme propensities. Among three or more levels, "treated" needs
        ``treated_label``.
"""

ARMS = """
    control_label : default=None
        The value of T that the others are compared with. Three to 20 levels need it.
    pool_arms : "auto" or bool, default="auto"
        Fit one outcome model with T in its last columns, or one for each arm. "auto" pools
        for the presets, which find interactions with T, and not for other learners. A Pipeline
        that selects columns still passes T to its last step.
"""

EFFECT = f"""{ARMS}\
    missingness_learner : classifier or preset name, default=None
        The model for the chance that Y is not NaN. It sees T in its last columns. None is
        "default", or "linear" if that is the outcome's model.
"""

COMMON = """
    cross_fit : bool, default=True
        Predict each row from the other folds. False is the papers' in-sample fit.
    cv : int, splitter or list of splits, default=5
    n_repeats : int, default=1
        Repeat with new folds and take the median. The spread enters the standard error.
    max_train_size : "auto", int or None, default="auto"
        The most rows that the learners train on. Every row is still predicted and targeted. None
        is all rows. So is "auto", except for a large Dask table (at most a million rows or 25
        million cells), and for "fast" means with a known propensity (200,000 rows).
    propensity_clip : "auto" or float, default="auto"
        The lower bound on the probability of being seen in an arm. "auto" is 5 / (√n ln n), but
        at most 0.1 and a quarter of the rarest arm's share. 0 turns it off.
    treated_label : default=None
        The value of T that means treated, or observed. 0/1 and booleans need none.
    n_bootstrap : int, default=0
        If positive, standard errors come from refitting everything on this many resamples.
    random_state : int, default=None
        Seeds the folds, the bootstrap, and learners that have no seed.
    n_jobs : int, default=None
        The number of joblib workers. Results do not depend on it.
    verbose : "auto" or int, default="auto"
        "auto" shows a progress bar once a call has run for two seconds, but only in a terminal or
        a notebook. 0 never shows one. 1 always does, even in a log.

    Attributes
    ----------
    estimate_, stderr_ : ndarray of shape (n_estimates,)
        By outcome, within that by level, and within a level by quantile or threshold.
    covariance_ : ndarray of shape (n_estimates, n_estimates)
        The estimates' joint covariance. Its diagonal is the square of ``stderr_``.
    stderr_steps_ : DataFrame
        Each standard error after each step on the way from the raw influence values, which shows
        how much the clusters, the bootstrap, each allowance and the repeats added.
    influence_ : ndarray of shape (n_rows, n_estimates)
        Influence values, times any sampling weights, and scaled by any allowance that ``stderr_``
        makes for poor overlap or the presets' errors. NaN if the method has none.
    levels_ : ndarray of shape (n_arms,)
        The arms' labels. Two go as (control, treated), and more in sorted order.
    arm_estimates_ : ndarray of shape (n_arms, n_values)
        Each arm's own value, at each quantile or threshold. Several outcomes add a first axis.
    population_ : str
        Who the estimates are for, in words.
    propensity_, raw_propensity_ : ndarray of shape (n_rows,) or (n_rows, n_arms)
        P(T = 1 | X), or the chance of each of three or more levels, after and before clipping.
    propensity_clip_ : float
        The bound that was used.
    converged_ : bool
        Whether the method solved its equations for every arm and estimate.
    n_iter_ : int
        The most updates that any arm or level took.
    propensity_learner_, missingness_learner_, outcome_learners_ : FittedModel
        The learners, as fitted on each fold. The last has one for each arm.
    stacking_weights_ : DataFrame
        Each library member's cross-validated risk and weight. An arm that a pooled preset stacks
        on its own rows has a part of its own, after that of all arms.
    encoding_ : DataFrame or None
        How the presets read each column of X. None if no learner is a preset.
    train_size_ : int
        The most rows that the learners were given: all of them, or the size of their sample.
    nuisances_ : tuple of Nuisances
        One for each repeat, for ``fit_from_nuisances``.
    bootstrap_estimates_ : ndarray of shape (n_draws, n_estimates)
        The estimates from each resample. It has no rows unless ``n_bootstrap`` is set.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they are text.
    outcomes_ : ndarray of shape (n_outcomes,)
        Only for several outcomes: the names of the columns of Y, and then of the ratios.
    estimators_ : dict
        Only for several outcomes: a fitted estimator for each column of Y. ``nuisances_``,
        ``outcome_learners_`` and ``missingness_learner_`` are then dicts by those names too.
    selected_covariates_ : list of str
        Only for ``method="ctmle"``: the columns that it put in the propensity model.
    selection_path_ : DataFrame
        Only for ``method="ctmle"``: each model that it tried, with its cross-validated loss.
    representations_ : dict
        Only for ``method="enhanced"``: the estimate in each of its equivalent forms.
"""

QUANTILE_ATTRIBUTES = """
    quantiles_ : ndarray of shape (n_quantiles,)
        The levels, in the order of the estimates.
    point_mass_ : ndarray of bool
        Whether an arm's quantile is a value that 2% of the rows, and 5 rows, share. Near ties, or
        in a far tail, the interval comes from inverting the CDF's, and ``stderr_`` is its width at
        95% over 3.92.
"""

CENSORED_Y = """
    Y is a structured array, as in scikit-survival, or a table of two columns. One is boolean, and
    True where the event was seen. The other is the time of the event or of censoring.
"""

HAZARDS = """
    hazard_learner, censoring_learner : classifier or preset name, default=None
        The models for the chance of the event, and of censoring, in each bin of time that a row
        reaches. They see X and then columns for the bin.
    method : {"tmle", "aipw"}, default="tmle"
        "aipw" is the one-step estimator, with its curve made to fall.
"""

HAZARD_ATTRIBUTES = """
    hazard_learners_, censoring_learners_ : tuple of FittedModel
        One for each arm, in place of ``outcome_learners_``. They are None if there were under 10
        events, or under 10 rows censored before the end, as each arm's own curve is then used.
"""

DOSE = """
    dose_learner : classifier, density, regressor or preset name, default=None
        The model for how much likelier a dose is under the policy than today, given X. A classifier
        learns to tell each row from its copy at the new dose. A density, or a regressor that is
        wrapped in ``LocationScaleDensity``, models T given X.
"""

SHIFT = """
    shift, scale : float or list of float, default=None
        What is added to each dose, or what it is multiplied by. Give one of the two.
    limits : (float, float), default=None
        A row keeps its dose if the new one would lie outside these. Either may be None.
    method : str or ``TMLE``, default="tmle"
        "tmle" or "aipw".
"""

DOSE_COMMON = """
    cross_fit, cv, n_repeats, n_bootstrap, random_state, n_jobs, verbose
        As in ``AverageTreatmentEffect``.
    max_train_size : "auto", int or None, default="auto"
        The learners need all rows, so a table with more than this is refused.
    propensity_clip : "auto" or float, default="auto"
        No weight passes the inverse of this. "auto" is 5 / (√n ln n), but at most 0.1.

    Attributes
    ----------
    estimate_, stderr_, covariance_, influence_, stderr_steps_, stacking_weights_, nuisances_
        As in ``AverageTreatmentEffect``.
    density_ratios_ : ndarray of shape (n_rows, n_changes)
        Each row's weight, before clipping. ``diagnostics()`` sums them up.
"""

PARTS = {name.lower(): text for name, text in globals().items() if name.isupper()}
