"""The gathering of a fit's report."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from sktmle._progress import tracked
from sktmle.analysis import Family, Fit, complier_parts
from sktmle.exceptions import held_warnings, merged
from sktmle.inputs import DoseDesign
from sktmle.learners.engine import limited_threads
from sktmle.methods import AIPW
from sktmle.report._diagnostics import Diagnostics, diagnose, each_diagnosed
from sktmle.report._displays import BalanceDisplay, ConditionalEffectDisplay, OverlapDisplay
from sktmle.report._distribution_display import DistributionDisplay
from sktmle.report._fold_noise import FoldNoise, count_refits, fold_noise
from sktmle.report._sections import (
    arms_section,
    concerns_section,
    method_section,
    parts_section,
    precision_section,
    result_section,
)
from sktmle.report._survival_display import SurvivalDisplay
from sktmle.results import (
    Difference,
    Display,
    EffectDisplay,
    Identity,
    Lift,
    Report,
    Section,
    Tests,
    readout,
    stacked,
)

_SAME_START = 40  # characters, by which a diagnostic is known to repeat a warning of the fit


def make_report(fit: Fit | Family, n_refits: int | str, tests: Tests) -> Report:
    is_dose = isinstance(fit.lead.design, DoseDesign)
    if isinstance(fit, Fit) and tests == Tests() and not is_dose:
        return _in_depth(fit, n_refits)
    count, lead, estimates = count_refits(n_refits, fit.lead), fit.lead, fit.with_values()
    fits = fit.fits if isinstance(fit, Family) else {None: fit}
    # The fit has given its warnings, and the page repeats them.
    with held_warnings(), limited_threads():
        each = tracked(fits.items(), "Outcome", len(fits))
        folds = {name: fold_noise(own, count, tests.adjust is None) for name, own in each}
        if isinstance(fit, Fit):
            concerns = _merged([*fit.warnings, folds[None].concern], diagnose(fit).concerns)
        else:
            concerns = _of_family(fit, folds)
    page = readout(estimates._with_values(), tests, concerns)
    if tables := {name: own.table for name, own in folds.items() if own.table is not None}:
        page.tables["folds"] = tables[None] if lead is fit else stacked(tables)
    return page


def _of_family(family: Family, folds: dict[Hashable, FoldNoise]) -> list[str]:
    """The fit's own warnings, and whatever the checks find besides."""
    lead, each = each_diagnosed(family)
    found = {}
    for name, fit in family.fits.items():
        given = {_wording(text)[:_SAME_START] for text in fit.warnings}
        texts = filter(None, [*each[name].concerns, folds[name].concern])
        found[name] = [text for text in texts if _wording(text)[:_SAME_START] not in given]
    return [*family.warnings, *lead.concerns, *merged(found)]


def _in_depth(fit: Fit, n_refits: int | str) -> Report:
    count, contrast = count_refits(n_refits, fit), fit.estimand.contrast.name
    outcome = fit.repeats()[0]
    # The fit has given its warnings, and the page repeats them.
    with held_warnings(), limited_threads():
        diagnostics, folds, tables = diagnose(fit), fold_noise(fit, count), _tables(fit)
        plots = _plots(fit, diagnostics, outcome.design.is_trial)
    shown = {name: fit.design.levels.ordered(table) for name, table in tables.items()}
    if folds.table is not None:
        tables["folds"] = folds.table
    concerns = _merged([*fit.warnings, folds.concern], diagnostics.concerns)
    sections = [
        concerns_section(concerns, outcome),
        result_section(fit.estimates, shown, contrast, outcome, plots[:1]),
        parts_section(fit, shown["parts"])
        if "parts" in shown
        else arms_section(fit, shown.get("arms")),
        precision_section(shown, contrast, outcome.design),
        Section("How far the result moves with the folds", [folds.description]),
        method_section(fit.analysis.method._name, diagnostics, outcome.design, plots[1:]),
    ]
    population = fit.estimand.population.target(outcome.design).name
    return Report(fit.estimand.question(outcome, population), concerns, tables, sections)


def _tables(fit: Fit) -> dict[str, pd.DataFrame]:
    tables = {"estimate": fit.estimates.summary(), "unadjusted": _unadjusted(fit)}
    if fit.design.uptake is not None:
        return tables | {"parts": complier_parts(fit).summary()}
    if len(fit.design.arms) == 1:
        return tables
    try:
        fit.analysis.with_contrast(Identity()).check(fit.outcome)
    except ValueError:  # the method cannot give each arm's value, or not without X
        return tables
    tables["arms"] = fit.contrasted(Identity())._without_flags()
    # A share of something that is not positive would mislead.
    is_positive = fit.attributes["arm_estimates_"][fit.design.levels.control] > 0
    if isinstance(fit.estimand.contrast, Lift):
        tables["difference"] = fit.contrasted(Difference())._without_flags()
    elif is_positive.any():
        lifts = fit.contrasted(Lift())._without_flags()
        tables["lift"] = lifts.loc[np.resize(is_positive, len(lifts))]
    return tables


def _unadjusted(fit: Fit) -> pd.DataFrame:
    """The same comparison of the arms' own rows, with each arm as its own population."""
    analysis = replace(fit.analysis.with_contrast(fit.estimand.contrast), method=AIPW())
    problem = analysis.problem(fit.estimand.functional.unadjusted(fit.repeats()[0]))
    ones = np.ones(len(fit.design))
    arms = [replace(arm, inverse_weight=ones, population=1.0 * arm.seen) for arm in problem.arms]
    overlap = replace(problem.overlap, arms=arms, chances=np.ones_like(problem.overlap.chances))
    return analysis.estimate([replace(problem, overlap=overlap)])[0]._without_flags()


def _plots(fit: Fit, diagnostics: Diagnostics, is_trial: bool) -> list[Display]:
    plots: list[Display] = [EffectDisplay._of(fit.estimates, Tests())]
    if "_curves" in fit.attributes:
        plots.append(DistributionDisplay._of(fit))
    if "survival" in fit.estimand.steps:
        plots.insert(0, SurvivalDisplay._of(fit))
    if "conditional_effects_" in fit.attributes:
        plots.append(ConditionalEffectDisplay._of(fit, fit.attributes["conditional_effects_"]))
    if not is_trial or np.ptp(fit.nuisances[0].propensity, axis=0).any():
        plots.append(OverlapDisplay._of(fit))
        if diagnostics.balance is not None and len(diagnostics.balance):
            plots.append(BalanceDisplay._of(diagnostics.balance))
    return plots


def _merged(warnings: list[str], concerns: list[str]) -> list[str]:
    """Repeats warn alike but for their figures. A diagnostic stands for the warning it repeats."""
    starts = {_wording(text)[:_SAME_START] for text in concerns}
    first = {_wording(text): text for text in reversed(warnings) if text}
    kept = [text for wording, text in first.items() if wording[:_SAME_START] not in starts]
    return [*sorted(kept, key=warnings.index), *concerns]


def _wording(text: str) -> str:
    """Without its figures, but for those in the names of columns."""
    return re.sub(r"('[^']*')|[\d.,]+", lambda found: found[1] or "", text)
