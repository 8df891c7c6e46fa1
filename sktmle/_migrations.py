"""How the pickles of older releases open. No other module knows of their classes or fields."""

import copy
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from hashlib import sha256
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sktmle._stored import CLASSES, State, check_format, rebuilt, register
from sktmle.analysis import Analysis, Draws, Fit
from sktmle.exceptions import held_warnings
from sktmle.inputs import (
    MISSING,
    ByLevel,
    Design,
    Fingerprint,
    Levels,
    ModelErrors,
    Outcome,
    Propensity,
    TableEncoder,
)
from sktmle.learners.densities import DiscreteHazard
from sktmle.learners.presets import preset_members, retired_members
from sktmle.learners.presets.splines import Layout, renamed_parameters
from sktmle.nuisance import Nuisances, Provenance
from sktmle.results import Estimates

# The modules that formats 1 and 2 name and that have gone or changed, with their stored classes.
_FORMER_HOMES = {
    "density._axis": "Axis",
    "density._base": "_Foreign",
    "density._distributions": "Mixture Stitched Stretched Tabulated Tails",
    "density._hazard": "BinnedHazardDensity",
    "density._laws": "LocationScale Polygon Scores",
    "density._location_scale": "LocationScaleDensity",
    "density._quantile_grid": "QuantileGridDensity",
    "estimators._variance": "TreatmentEffectVariance",
    "inputs._sample": "Sample",
    "inputs._encoder": "_Categorical _Numeric",
    "learners._added_columns": "_KeepLastColumns",
    "learners._bases": "ColumnBasis",
    "learners._boosting": "Boosting",
    "learners._by_arm": "ByArm DensityByArm",
    "learners._kinds": "Classification Density Regression",
    "learners._splines": "SparseSplines",
    "learners._terms": "Factor",
    "nuisance._disagreement": "Disagreement",
    "nuisance._nuisances": "Origin",
    "nuisance._plan": "FittedModels",
    "report._displays": "DistributionDisplay EffectDisplay",
}
_RENAMED = {
    "Itself": "Identity",
    "Knotted": "CompressedCdf",
    "Scores": "ScoreMap",
    "_Categorical": "Categorical",
    "_Numeric": "Numeric",
}
# The members that "fast" had in formats 1 and 2, and those that "default" and "thorough" added.
_FORMER_PRESETS = {
    "mean": ["linear splines", "steps boosting", "bold_splines stumps slow_boosting xgboost"],
    "density": [
        "linear splines_on_scores",
        "splines boosting_on_scores hazard",
        "bold_splines steps fine_hazard xgboost_hazard",
    ],
}
_RETIRED = "Disagreement", "Origin", "Parts", "Sample", "Settings"  # only their fields are read
_PRIVATE_STATE = "_inference", "_index", "_rows", "_draws", "_models", "_row_order"


def install() -> None:
    register(_open_older)
    sys.modules.setdefault("sktmle.density", ModuleType("sktmle.density")).__path__ = []
    for home, names in _FORMER_HOMES.items():
        module = sys.modules.setdefault(f"sktmle.{home}", ModuleType(f"sktmle.{home}"))
        vars(module).update({name: _class_of(name) for name in names.split()})
    # Formats 1 and 2 come through __setstate__, and so do users' own subclasses in any format.
    for name, migration in _MIGRATIONS.items():
        CLASSES[name].__setstate__ = migration
    # The manual of version 0.1 showed subclasses that name their estimand through these two hooks.
    CLASSES["Effect"]._estimand = lambda self: self._parts()
    CLASSES["Effect"]._effect = lambda self, estimand, learner: estimand


def _class_of(name: str) -> Any:
    return SimpleNamespace if name in _RETIRED else CLASSES[_RENAMED.get(name, name)]


def _open_older(name: str, state: Any) -> Any:
    if name == "Provenance":
        return _provenance(state)
    cls = _class_of(name)
    if not issubclass(cls, tuple(CLASSES[migrated] for migrated in _MIGRATIONS)):
        return rebuilt(cls, state)
    value = cls.__new__(cls)
    value.__setstate__(state)
    return value


def _provenance(old: State) -> Provenance:
    stack = vars(old.get("disagreement") or SimpleNamespace())
    known, balanced = old.get("is_known", False), old.get("is_balanced", False)
    design = Design(
        X=None,
        treatment=old["treatment"],
        levels=Levels(),
        arms=(),
        seed=old["seed"],
        fingerprint=Fingerprint(row_order=old.get("row_order")),
        propensity=Propensity(np.empty(0), known, balanced, stack.get("propensity")),
    )
    errors = ModelErrors(
        is_preset=old["is_preset"],
        train_size=old.get("train_size"),
        spread=stack.get("outcome"),
        unit=stack.get("unit", 1.0),
        observation_spread=stack.get("observation"),
        effect_variance=old["effect_error"],
        unstacked_effect=old.get("unstacked_effect"),
        n_slopes=old.get("n_slopes", 0),
        probe=old.get("probe"),
    )
    return Provenance(design, errors, old.get("outcomes"))


def _nuisances(self: Nuisances, state: State) -> None:
    if "_origin" in state:
        origin, is_known = state.pop("_origin"), bool(np.ptp(state["propensity"]) == 0)
        state["provenance"] = origin and _provenance(vars(origin) | {"is_known": is_known})
        state["_names"] = [ByLevel(())] * 3
    is_known = bool(state["provenance"] and state["provenance"].design.is_trial)
    vars(self).update({"known": is_known} | state)


def _estimator(self: Any, state: State) -> None:
    check_format(state.get("_format", 0))
    defaults = {f.name: f.default for f in fields(self) if f.default is not MISSING}
    vars(self).update(defaults | state)
    if "_rows" not in state:
        return
    with held_warnings():  # the fit itself has given them
        self._fit = fit = _fit(self, state)
        if "population_" not in state:
            self.levels_ = np.array(fit.design.levels.labels, dtype=object)[list(fit.design.arms)]
            self.population_ = fit.estimand.population.describe(fit.design, fit.overlap().target)
            fit.attributes["population_"] = self.population_
    self.nuisances_ = fit.nuisances
    for name in (*_PRIVATE_STATE, "_curves", "_warnings"):
        vars(self).pop(name, None)


def _fit(self: Any, state: State) -> Fit:
    outcome = _outcome(self, state)
    analysis, design = _analysis(self, state, outcome), replace(outcome.design, propensity=None)
    nuisances = tuple(map(copy.copy, state["nuisances_"]))
    for own in nuisances:  # they now carry the clusters and the weights
        old = own.provenance or Provenance(design, None, None)
        study = replace(design, seed=old.design.seed, propensity=old.design.propensity)
        own.provenance = replace(old, design=study)
    flags = {"point_mass": state.get("point_mass_"), "n_missing": outcome.missing.sum()}
    null, label = analysis.estimand.contrast.null, analysis.estimand.label(outcome)
    estimates = Estimates(
        state["_index"], state["_inference"], state["influence_"], flags, null, label
    )
    estimates._levels, draws = design.levels, state.get("_draws")
    shown = {name for name in state if name.endswith("_") and not hasattr(type(self), name)}
    return Fit(
        analysis=analysis,
        outcome=replace(outcome, design=design),
        nuisances=nuisances,
        estimates=estimates,
        attributes={name: state[name] for name in state.keys() & {*shown, "_curves"}},
        models=state["_models"],
        draws=None if draws is None else Draws(draws, sha256(draws.tobytes()).hexdigest()),
        warnings=state.get("_warnings", ()),
    )


def _outcome(self: Any, state: State) -> Outcome:
    rows = vars(state["_rows"])
    # Formats 1 and 2 did not keep the label of the controls.
    labels = (0, 1) if self.treated_label is None else ("control", self.treated_label)
    names, known = rows.get("names", ("T", "Y")), rows.get("propensity")
    n_columns = state.get("n_features_in_", 0)
    columns = tuple(state.get("feature_names_in_", (f"x{j}" for j in range(n_columns))))
    design = Design(
        X=None,
        treatment=rows["treatment"],
        levels=rows.get("levels", Levels(labels)),
        arms=rows["arms"],
        name=names[0],
        sample_weight=rows["sample_weight"],
        groups=rows["groups"],
        fingerprint=Fingerprint(rows.get("index_hash"), state.get("_row_order"), columns),
        propensity=None if known is None else Propensity(known, is_known=True),
    )
    return Outcome(design=design, y=rows["y"], name=names[1])


def _analysis(self: Any, state: State, outcome: Outcome) -> Analysis:
    """Formats 3 and 4 kept the parameters as they stood at ``fit``. Earlier ones did not."""
    if (old := vars(self).pop("_settings", None)) is None:
        (estimand, method, options), coding = self._settings(), self._coding()
    else:
        estimand, method, coding = old.parts.estimand, old.method, old.parts.coding
        options = {"max_train_size": None} | vars(old) | vars(old.parts) | vars(old.runner)
        options |= {"density_learner": old.parts.outcome_learner, "propensity_clip": old.clip}
    options = options | {"random_state": copy.deepcopy(options["random_state"])}
    analysis = Analysis.of(outcome, estimand, method, coding, options)
    errors = (own := state["nuisances_"][0].provenance) and own.errors
    return replace(
        analysis, learners=replace(analysis.learners, train_size=errors and errors.train_size)
    )


def _estimates(self: Estimates, state: State) -> None:
    if "influence_" in state:
        state["_influence"] = state.pop("influence_")
    vars(self).update(state)


def _super_learner(self: Any, state: State) -> None:
    """A list used to count as a preset for as long as it had just that preset's settings."""
    vars(self).update({"preset": None, "without": ()} | state)
    if "preset" not in state and isinstance(self.preprocessor, TableEncoder):
        members, kind = self._members(), self._preset_kind
        for name in ("fast", "default", "thorough"):
            if _is_former_preset(members, kind, name):
                self.preset = name


def _is_former_preset(members: Mapping[str, Any], kind: str, preset: str) -> bool:
    added = _FORMER_PRESETS["density" if kind == "density" else "mean"]
    names = " ".join(added[: ("fast", "default", "thorough").index(preset) + 1]).split()
    if list(members) != names:
        return False
    known = {name: make() for name, make in retired_members(kind).items() if name in members}
    known |= dict(preset_members(kind, preset))
    known["hazard"] = CLASSES["BinnedHazardDensity"](
        CLASSES["Boosting"](True), n_bins=8, max_rows=20_000
    )
    return _settings(members) == _settings({name: known[name] for name in names})


def _settings(value: object) -> object:
    if hasattr(value, "get_params"):
        return type(value), _settings(value.get_params(deep=False))
    if isinstance(value, Mapping):
        return {name: _settings(part) for name, part in value.items()}
    return repr(value)


def _splines(self: Any, state: State) -> None:
    if "_bases" in state:
        state["_layout"] = Layout(state.pop("_bases"), state.pop("_tamers"))
    vars(self).update(renamed_parameters(state))


def _hazard(self: Any, state: State) -> None:
    if "_n_hazards" in state:
        fields = (state.pop(name) for name in ("_n_hazards", "_one_hot", "_odds_factor"))
        state |= {"_hazard": DiscreteHazard(state["classifier_"], *fields), "_base": None}
    vars(self).update({"regressor": None, "outcome_transform": "auto"} | state)


def _with(**defaults: object) -> Callable[[Any, State], None]:
    return lambda self, state: vars(self).update(defaults | state)


_MIGRATIONS: dict[str, Callable[[Any, State], None]] = {
    "CausalEstimator": _estimator,
    "Nuisances": _nuisances,
    "Estimates": _estimates,
    "SuperLearner": _super_learner,
    "SparseSplines": _splines,
    "BinnedHazardDensity": _hazard,
    "ByArm": _with(pooled=1),
    "Inference": _with(steps={}, statistics={}),
    "TableEncoder": _with(level_codes=True),  # as a preset's own, should a clone of it be fitted
}
