"""From `Studies` to sufficient statistics: check, regress out covariates, centre and standardise."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.covariates import design_names, encode
from bifax.data.preparation import refusals as checks
from bifax.data.preparation.margins import Margin
from bifax.data.preparation.records import Records
from bifax.data.preparation.screening import Screened
from bifax.data.preparation.spectrum import Spectrum
from bifax.data.preparation.statistics import Design, LooseRows, Statistics, from_roots, pad
from bifax.data.studies import Studies
from bifax.data.views import Views
from bifax.numerics.moments import compress, merge, moments_of

#: Whether variables are standardised: by all studies together, not at all, or by each study for itself.
Scale: TypeAlias = bool | Literal["study"]


@dataclass(frozen=True, eq=False)
class Prepared:
    """Studies in the units that a model sees, and what is needed to go back.

    A row of study s is `means[s] + design @ effects + scales * (standardised row)`, times any `gains[s]`.
    """

    names: tuple[str, ...]
    variables: tuple[str, ...]
    sizes: Int[np.ndarray, " study"]
    stats: Statistics
    means: Float[np.ndarray, "study variable"]
    scales: Float[np.ndarray, " variable"]
    effects: Float[np.ndarray, "covariate variable"]
    effect_errors: Float[np.ndarray, "covariate variable"]
    design_means: Float[np.ndarray, "study covariate"]
    design_scales: Float[np.ndarray, " covariate"]
    #: The screened studies, which only a program that may read the rows is given.
    studies: Studies | None = None
    #: The rows, if they must be fitted one by one. All else here is then of rough values, and serves only the start.
    records: Records | None = None
    #: Each study's unit over the common one, if any was standardised by itself. All else is in the common unit.
    gains: Float[np.ndarray, "study variable"] | None = None
    #: The variables of each view.
    views: Views = field(default_factory=dict)

    def as_given(self) -> "ProgramStudies":
        """The studies in the form that a user's program receives."""
        assert self.studies is not None
        studies = ProgramStudies(**{one.name: getattr(self.studies, one.name) for one in fields(Studies)})
        object.__setattr__(studies, "prepared", self)
        return studies

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of studies and of variables."""
        return len(self.names), len(self.variables)

    @cached_property
    def view_members(self) -> Bool[np.ndarray, "view variable"]:
        """Which variables each view has. It has no rows unless there are several views."""
        several = self.views.values() if len(self.views) > 1 else ()
        return np.array([np.isin(self.variables, names) for names in several], bool).reshape(-1, len(self.variables))

    @property
    def heavy_tailed(self) -> bool:
        """Whether the latent rows follow Student's t."""
        return self.records is not None and self.records.df is not None

    @property
    def margins(self) -> dict[str, Margin]:
        """The margin of each variable, or none if there are no records."""
        if self.records is None:
            return {}
        return dict(zip(self.variables, self.records.margins, strict=True))

    @property
    def standard_effects(self) -> Float[np.ndarray, "covariate variable"]:
        """The effects of the scaled covariates on the standardised variables."""
        return self.effects * self.design_scales[:, None] / self.scales

    @cached_property
    def spectrum(self) -> Spectrum:
        """Rough fits, from which the default bounds and the starts are made."""
        return Spectrum(self.stats)


class ProgramStudies(Studies):
    """Studies that know how the fit has prepared them. Any that a program derives from these are plain again."""

    prepared: Prepared | None = None

    def __getattr__(self, name: str) -> Any:
        """The attributes of the prepared studies, such as `shape`, `scales` and `stats`."""
        if name.startswith("_") or self.prepared is None:
            raise AttributeError(f"'Studies' object has no attribute {name!r}")
        return getattr(self.prepared, name)


class _Study(NamedTuple):
    """One study, centred on its observed means. See `LooseRows` for the rows outside the root."""

    dof: int
    root_x: Float[np.ndarray, "row covariate"]
    root_y: Float[np.ndarray, "row variable"]
    x: Float[np.ndarray, "loose covariate"]
    y: Float[np.ndarray, "loose variable"]
    weights: Float[np.ndarray, " loose"]
    counts: Float[np.ndarray, "loose variable"]  # how many observations each loose value stands for
    mean_x: Float[np.ndarray, " covariate"]
    mean_y: Float[np.ndarray, " variable"]


def _observed_mean(values: np.ndarray, counts: np.ndarray) -> Float[np.ndarray, " variable"]:
    return (counts * values).sum(0) / np.maximum(counts.sum(0), 1)


def _summarise(data: Studies, s: int, design: np.ndarray, measured: np.ndarray) -> _Study:
    width = design.shape[1]
    rows = np.hstack([design[data.labels == s], data.values[data.labels == s]])
    rows[:, width:][:, ~measured] = 0
    incomplete = np.isnan(rows).any(1)
    moments = moments_of(rows[~incomplete] if incomplete.any() else rows)
    if data.summaries:
        moments = merge(moments, data.summaries[s])
    loose = np.vstack([moments.mean, rows[incomplete]])
    sizes = np.r_[moments.size, np.ones(incomplete.sum())]
    x = loose[:, :width]
    y = np.nan_to_num(loose[:, width:])
    counts = sizes[:, None] * ~np.isnan(loose[:, width:]) * measured
    mean_x = sizes @ x / sizes.sum()
    mean_y = _observed_mean(y, counts)
    root_x = moments.root[:, :width]
    root_y = moments.root[:, width:]
    dof = max(moments.size - 1, 0)
    return _Study(dof, root_x, root_y, x - mean_x, (y - mean_y) * (counts > 0), np.sqrt(sizes), counts, mean_x, mean_y)


def _least_squares(
    data: Studies, studies: list[_Study], measured: np.ndarray
) -> tuple[Float[np.ndarray, "covariate variable"], Float[np.ndarray, "covariate variable"], np.ndarray]:
    """Regress each variable on the design and the study means, over the rows that observed it.

    Returns the effects, their variances per unit of residual variance, and the design's scales.
    """
    width = len(studies[0].mean_x)
    variables = len(data.variables)
    if not width:
        return np.zeros((0, variables)), np.zeros((0, variables)), np.zeros(0)
    gram = np.zeros((variables, width, width))
    cross = np.zeros((variables, width))
    pooled = np.zeros((width, width))
    for study, has in zip(studies, measured, strict=True):
        within = study.root_x.T @ study.root_x
        totals = study.counts.T @ study.x
        gram += has[:, None, None] * within + np.einsum("ip,iq,ir->pqr", study.counts, study.x, study.x)
        gram -= totals[:, :, None] * totals[:, None] / np.maximum(study.counts.sum(0), 1)[:, None, None]
        cross += study.root_y.T @ study.root_x + (study.counts * study.y).T @ study.x
        pooled += within + (study.x.T * study.weights**2) @ study.x
    scales = np.sqrt(np.diag(pooled) / (data.sizes - 1).sum())
    checks.check_design(data, design_names(data.encoding), pooled, gram, np.stack([s.mean_x for s in studies]))
    inverse = np.linalg.inv(gram / np.outer(scales, scales)) / np.outer(scales, scales)
    return np.einsum("pqr,pr->qp", inverse, cross), np.einsum("pqq->qp", inverse), scales


def _residuals(study: _Study, effects: np.ndarray, measured: np.ndarray) -> _Study:
    if not len(effects):
        return study
    y = study.y - study.x @ effects
    shift = _observed_mean(y, study.counts)
    return study._replace(
        root_y=(study.root_y - study.root_x @ effects) * measured,
        y=(y - shift) * (study.counts > 0),
        mean_y=study.mean_y + shift,
    )


def _squares(study: _Study) -> Float[np.ndarray, " variable"]:
    return np.einsum("rp,rp->p", study.root_y, study.root_y) + (study.counts * study.y**2).sum(0)


def prepare(screened: Screened, scale: bool = True, regress: bool = True) -> Prepared:
    """The sufficient statistics of screened studies, after checking that they can be fitted.

    Args:
        screened: The studies.
        scale: Divide each variable by its pooled within-study standard deviation.
        regress: Remove the covariates' least-squares effects. Otherwise the statistics carry the
            design, for a model that fits the effects itself.
    """
    data = screened.data
    measured = screened.measured
    design = encode(data.covariates, data.encoding)
    raw = [_summarise(data, s, design, measured[s]) for s in range(len(data.names))]
    counts = np.stack([study.counts.sum(0) for study in raw])
    squares = np.stack([_squares(study) for study in raw])
    checks.check_finite(data, squares)
    checks.check_distinct(data, [block for s in raw for block in (s.root_y, s.y * s.weights[:, None])])

    effects, unit_variances, design_scales = _least_squares(data, raw, measured)
    residual = [_residuals(study, effects, has) for study, has in zip(raw, measured, strict=True)]
    dof = (counts - measured).sum(0)
    left = sum(_squares(study) for study in residual)
    checks.check_residuals(data, dof - len(effects), left / squares.sum(0))
    deviations = np.sqrt(left / (dof - len(effects)))
    scales = deviations if scale else np.ones_like(deviations)

    # The effects use up degrees of freedom that belong to no one study. Stretching the residuals
    # keeps their covariance unbiased.
    factor = (np.sqrt(dof / (dof - len(effects))) if regress else 1.0) / scales
    studies = residual if regress else raw
    roots = [compress(study.root_y) if regress else study.root_y for study in studies]
    stats = from_roots(roots, [study.dof for study in studies], measured, factor)
    if not regress or any(len(study.y) > 1 for study in studies):
        missing = [(s.counts == 0) & (s.weights > 0)[:, None] & has for s, has in zip(studies, measured, strict=True)]
        values = pad([s.y * factor for s in studies])
        weights = pad([s.weights for s in studies])
        stats = stats._replace(loose=LooseRows(values, weights, pad(missing)))
    if not regress:
        blocks = pad([s.root_x for s in studies]), pad([s.x for s in studies])
        stats = stats._replace(design=Design(*(block / design_scales for block in blocks)))

    design_means = np.stack([study.mean_x for study in raw])
    means = np.stack([study.mean_y for study in studies]) - design_means @ effects
    means = np.where(measured, means, _observed_mean(means, counts))
    errors = np.sqrt(unit_variances) * deviations
    return Prepared(
        names=data.names,
        variables=data.variables,
        sizes=data.sizes,
        stats=stats,
        means=means,
        scales=scales,
        effects=effects,
        effect_errors=errors,
        design_means=design_means,
        design_scales=design_scales,
        views=data.views,
    )


def residuals(data: Studies, prepared: Prepared) -> Float[np.ndarray, "row variable"]:
    """The rows of screened data in the units that a model sees. NaN marks a missing value."""
    rows = prepared.means[data.labels]
    if prepared.effects.size:
        rows += encode(data.covariates, data.encoding) @ prepared.effects
    np.subtract(data.values, rows, out=rows)
    rows /= prepared.scales
    return rows
