"""What a summary and a report show of a fit."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import variation
from gpdm_jax.inference.criteria import information_criteria
from gpdm_jax.methods.description import Description
from gpdm_jax.report.staging import staged
from gpdm_jax.report.summary import number
from gpdm_jax.results import publishing
from gpdm_jax.results.treatment import BY

# A report runs the tests, and refits candidates that were not kept, up to this many cells.
REPORTED_CELLS = 200_000


def members(record: Description, chosen: bool) -> tuple[dict[str, pd.Index], list[str]]:
    """The units of each group under its heading, and the headings of the groups of slopes."""
    headings = [f"Group {g}" for g in range(record.G)]
    if not record.grouped:
        return {}, headings
    for g, name in enumerate(record.group_names):
        headings[g] = name if f"{name} ".startswith(f"Group {g} ") else f"Group {g} = {name}"
    units = {}
    for grouping in record.fit.labelled:
        labels = record.estimate.settings.get(f"{grouping[:-1]}_labels")
        groups = np.where(record.unclassified, -1, getattr(record.fit, grouping))
        for g in np.unique(groups[groups >= 0]):
            title = f"{grouping[:-1].replace('_', ' ').capitalize()} {g}"
            title = f"{title} = {labels[g]}" if labels else title
            units[headings[g] if grouping == "groups" else title] = record.data.units[groups == g]
    return ({}, ["All units"]) if chosen and len(units) == 1 else (units, headings)


def facts(
    record: Description,
    first_stage: pd.DataFrame | None,
    misplaced: float,
    chosen: bool,
    clear: bool,
) -> dict[str, str]:
    """The head of a summary. ``chosen`` is whether a criterion chose the fit, and ``clear`` whether
    "auto" found no doubt about the groups."""
    data, fit, estimate = record.data, record.fit, record.estimate
    N, T, K = data.shape
    lines: dict[str, Any] = {"Outcome": data.outcome, "Observations": f"{data.nobs:,}"}
    if data.treated is not None:
        lines["Observations"] += " untreated"
        lines["Treated observations"] = f"{len(data.treated.y):,}"
    lines["Units"] = f"{N:,} (weighted)" if record.is_weighted else f"{N:,}"
    lines["Periods"] = f"{T:,}" if data.mask.all() else f"{T:,} (unbalanced)"
    if record.grouped:
        lines["Groups"] = f"{record.G} (given)" if estimate.known else record.G
    if data.instrument_terms:
        lines["Instruments"] = ", ".join(data.instrument_terms)
    if first_stage is not None and len(first_stage):
        lines["Lowest first-stage F"] = f"{first_stage['F'].min():.1f}"
    lines["Effects"] = publishing.effects_text(record)
    lines |= record.facts
    if estimate.settings.get("bias_correction"):
        lines["Bias correction"] = estimate.settings["bias_correction"]
    if estimate.options.min_group_size is not None:
        lines["Minimum group size"] = f"{estimate.options.min_group_size:g}"
    if chosen:
        lines["Chosen by"] = estimate.options.criterion
    if record.size.loglik is None:
        lines["SSR"] = f"{fit.ssr:.4f}" if 1 <= fit.ssr < 1e7 else f"{fit.ssr:.6g}"
        if not np.isclose(fit.objective, fit.ssr, atol=0):
            lines["Objective"] = f"{fit.objective:.7g}"
    if record.least_squares or record.size.loglik is not None:
        lines |= {n.upper(): f"{v:.2f}" for n, v in information_criteria(record.size).items()}
    lines["Standard errors"] = record.cov_type
    if record.boot:
        lines["Standard errors"] += f", {len(record.boot.good)} draws"
    elif clear and record.grouped and record.G > 1 and (K or estimate.known):
        lines["Standard errors"] += ", groups given" if estimate.known else ", groups clear"
    has_rivals = np.isfinite(fit.margin).any()
    if has_rivals:
        lines["Misplaced"] = f"about {misplaced:.0%}" if misplaced >= 0.01 else "under 1%"
    persistence = variation.autocorrelation(record)
    lines["Residual autocorrelation"] = "." if np.isnan(persistence) else f"{persistence:.2f}"
    if counts := publishing.cluster_numbers(record):
        lines["Clusters"] = " and ".join(map(str, counts))
    if fit.search.n_starts:
        lines["Search"] = f"{int(fit.search.n_starts):,} starts, {fit.search.n_best} agree"
        if has_rivals or not record.grouped:
            lines["Optimum"] = "not proven"
    lines["Converged"] = "yes" if fit.converged else "NO"
    return {name: number(v) if isinstance(v, float) else str(v) for name, v in lines.items()}


def report(
    result: Any, folder: Path, stars: bool, labels: publishing.Labels, sensitivity: bool
) -> Path:
    """Write the report of a `Results`. What its model does not have is left out."""
    from gpdm_jax.report.folder import write_report

    record: Description = result._record
    publishing.check_labels([record], labels)
    small = record.data.mask.size <= REPORTED_CELLS
    tables = {"coefficients": result.tidy(), "selection": result.selection}
    if record.data.treated is not None:
        tables["treatment_effect"] = _offered(result.treatment_effects)
        for by in BY:
            tables[f"effects_by_{by}"] = _offered(partial(result.treatment_effects, by))
        tables["event_study"] = _offered(result.event_study)
    if record.grouped:
        groupings = [getattr(result, name) for name in record.fit.labelled]
        by_unit = pd.concat(groupings, axis=1).astype("Int64")
        by_unit.loc[record.unclassified] = pd.NA
        if record.probabilities is not None:
            by_unit = by_unit.join(record.probabilities.add_prefix("probability_"))
            tables["adequacy"] = result.adequacy().reset_index()
            tables["membership_effects"] = result.membership_effects()
        if record.boot:
            by_unit = by_unit.join(result.membership.add_prefix("share_"))
        tables["groups"] = by_unit.reset_index(allow_duplicates=True)
    if small and result.selection is not None:
        tables["by_G"] = _offered(result.by_G)
    tables |= {"paths": _offered(result.group_paths), "long_run": _offered(result.long_run)}
    tables["marginal_effects"] = _offered(partial(result.marginal_effects, by="variable"))
    for name in ("groups", "coefficients", "paths", "long_run", "marginal_effects"):
        if publishing.given_names(record) and tables.get(name) is not None:
            numbers = tables[name].loc[:, ["group"]].iloc[:, -1]
            tables[name]["group_name"] = numbers.map(dict(enumerate(record.group_names)))
    labelled: tuple[str, ...] = (
        ("paths", "slopes", "by_G", "means") if small else ("paths", "slopes", "means")
    )
    labelled = ("event_study",) * (record.data.treated is not None) + labelled
    figures = {name: partial(getattr(result, f"plot_{name}"), labels=labels) for name in labelled}
    figures |= {n: getattr(result, f"plot_{n}") for n in ("selection", "lambda_path", "membership")}
    is_two_way = record.G == 1 and publishing.effects_text(record) == "time, unit"
    journal = _offered(partial(result.table, stars, labels, two_way=not is_two_way))
    tests = [_offered(result.test_pretrends)]
    if small:
        homogeneity = partial(result.test_homogeneity, None, not variation.outcome_lags(record))
        tests += [_offered(homogeneity), _offered(result.test_cross_dependence)]
    verdicts = [str(test) for test in tests if test is not None]
    journals = {"table": journal or result.table(stars, labels)}
    others = _offered(result.sensitivity) if sensitivity and small else None
    if others is not None:
        shown = {name: text for name, text in (labels or {}).items() if _has(others, name)}
        journals["sensitivity"] = others.table(stars, shown)
        tables["sensitivity"] = others.tidy()
        figures["sensitivity"] = partial(others.plot, labels=labels)
    folder.mkdir(parents=True, exist_ok=True)
    with staged(folder) as stage:
        page = write_report(stage, result.summary(), journals, verdicts, tables, dict(figures))
    return folder / page.name


def _offered(call: Callable[[], Any]) -> Any:
    with contextlib.suppress(InputError):
        return call()


def _has(comparison: Any, name: str) -> bool:
    """Whether a name is in the fits of a comparison, which lack the terms that effects absorb."""
    return any(name in known for known in publishing.names_of(comparison.fits["Two-way"]._record))
