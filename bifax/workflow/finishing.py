"""From a finished run to a fit: record its settings, label and align its draws, and test what they claim."""

from dataclasses import replace

import numpy as np

import bifax
from bifax.data import size_rules
from bifax.data.limits import limited_variables
from bifax.data.preparation.prepared import Prepared
from bifax.data.quality.kinds import CAUSES, TIES
from bifax.inference.runtime.settings import Result, RunFacts
from bifax.models.base import FunctionModel, Model, name_of
from bifax.postprocess.alignment.align import align_in_place
from bifax.postprocess.diagnostics.misfit import observed_correlations
from bifax.postprocess.evidence.claims import settle_claims
from bifax.postprocess.evidence.kept_factors import products_for
from bifax.postprocess.fit.settings import NO_TEST, FitSettings
from bifax.postprocess.fit.trust import gives
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.programs.description import Plain, describe
from bifax.workflow.assembly import assemble
from bifax.workflow.planning import Job
from bifax.workflow.rerunning import remember_program


def _with_empty_own_blocks(result: Result, data: Prepared) -> Result:
    """The run with one column that no study has. Users' code then finds `specific_loadings`, whatever was kept."""
    noise = result.draws["noise_variance"]
    zeros = np.zeros((*noise.shape[:2], *data.shape, 1), noise.dtype)
    allowed = np.zeros((len(data.names), 1), bool)
    return replace(result, draws=result.draws | {"specific_loadings": zeros}, allowed=allowed)


def _describe_model(model: Model) -> Plain:
    if isinstance(model, FunctionModel):
        return {"name": name_of(model), "code": True}
    return describe(model)


def _settings(job: Job, model: Model, result: Result, dropped: int) -> FitSettings:
    studies = job.examined.screened.data
    chains, kept_draws = result.draws["noise_variance"].shape[:2]
    facts: RunFacts = {"structure": job.structure.covariance, **result.facts}
    return FitSettings(
        model=_describe_model(model),
        method=job.method.name,
        method_title=job.method.title,
        convergence=job.method.convergence,
        seed=job.first.seed,
        dtype=job.first.dtype,
        vectorized=job.first.vectorized,
        chains=chains,
        kept_draws=kept_draws,
        scale=job.request.scale,
        rule=job.request.rule,
        fitted_rule=job.request.rule,
        level=job.request.level or NO_TEST,
        rescaled_studies=job.rescaled,
        set_aside=job.examined.screened.set_aside,
        dropped_candidates=dropped,
        size_rules=size_rules.applied_rules(),
        bifax_version=bifax.__version__,
        study_column=studies.study_column,
        encoding=studies.encoding,
        role_columns=studies.role_columns,
        categories=studies.categories,
        missing=studies.missing,
        limited_by_row=[name for name in limited_variables(studies.limits) if name in studies.variables] or None,
        depth=studies.depth_use,
        factor_names=model.factor_names,
        df=job.data.records.df if job.data.records else None,
        **facts,
    )


def _cautions(job: Job) -> dict[str, tuple]:
    """What the check found that bears on a factor or a covariance."""
    variables = job.data.variables
    floored = {finding.variable for finding in job.findings if finding.kind == TIES}
    stored: dict[str, tuple] = {"floored": ("variable", [name in floored for name in variables])}
    causes = {
        one.variable: CAUSES[kind] if one.study is None else f"{CAUSES[kind]} in {one.study!r}"
        for kind in CAUSES
        for one in job.findings
        if one.kind == kind and one.variable in variables
    }
    if causes:
        stored["coding"] = "variable", np.array([causes.get(name, "") for name in variables], object)
    overlap = job.examined.overlap
    if overlap.apart.any():
        stored |= {"form": ("variable", overlap.forms), "forms_apart": (("one_form", "other_form"), overlap.apart)}
    return stored


def finish(job: Job, model: Model, result: Result, dropped: int = 0) -> Fit:
    """The fit that a run of this resolved model makes. `dropped` counts the own factors rejected earlier."""
    if any(job.resolved.own_sizes) and not any(model.own_sizes) and len(job.data.names) > 1:
        result = _with_empty_own_blocks(result, job.data)
    result = job.structure.read(model, job.data, result)
    settings = _settings(job, model, result, dropped)
    data = job.data
    if settings.program_likelihood == "latent":  # the scales of the records say nothing of their latent values
        data = replace(data, scales=np.ones_like(data.scales))
    groups = assemble(result, data, settings, job.structure.known_sites, model.fits_means)
    if "program" in groups:
        remember_program(model)
    differences = job.differences(model)
    if differences is not None:
        groups["differences"] = differences
    groups["constant_data"].update(_cautions(job))

    fit = align_in_place(view_of(groups, needs="draws"))
    if not gives(settings, "moments"):
        return fit
    groups["correlations"] = observed_correlations(job.examined.sample)
    if fit.shares_factors:
        groups["cross_products"] = products_for(fit, job.examined.sample, job.examined.common_units)
    return settle_claims(fit)
