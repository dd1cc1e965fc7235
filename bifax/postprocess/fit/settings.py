"""`FitSettings`: how a fit was made. The posterior's attribute `settings` holds them as JSON."""

import json
from dataclasses import dataclass, field, fields
from typing import Any

import xarray as xr

from bifax.compat.fits import upgrade_settings
from bifax.data.building.codes import Missing
from bifax.data.covariates import Encoding
from bifax.data.depth import DepthUse
from bifax.data.preparation.prepared import Scale
from bifax.data.preparation.screening import SetAside
from bifax.numerics.symmetry import Symmetry

#: Raise this when what is stored changes, and teach `compat/fits.py` to read every earlier version.
FORMAT_VERSION = 8
#: The level of a model with no test. No p-value is that small.
NO_TEST = 0.0


def optional(default: Any = None) -> Any:
    """A setting that is not stored while it has its default."""
    return field(default=default, metadata={"optional": True})


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The settings of a fit."""

    #: The resolved model, as plain data, and how its sites make up a study's covariance.
    model: dict[str, Any]
    structure: str
    #: The value of `method`, its name in the report, and whether it has "chains", "starts" or one "optimum".
    method: str
    method_title: str
    convergence: str
    seed: int
    dtype: str
    vectorized: bool
    bifax_version: str = ""

    #: The stored chains, the stored draws of each, and whether the run was cut short.
    chains: int
    kept_draws: int
    partial: bool = False
    #: Of chains: the sweeps that were discarded and those after them, and the cap if they could go on by themselves.
    warmup: int | None = optional()
    draws: int | None = optional()
    thin: int | None = optional()
    most_sweeps: int | None = optional()
    sampling_seconds: float | None = optional()
    compile_seconds: float | None = optional()
    #: Of an optimiser: whether EM or the variational bound converged, and the start of MOM-SS.
    iterations: int | None = optional()
    converged: bool | None = optional()
    bound_converged: bool | None = optional()
    start: str | None = optional()
    start_rotated_to_sparsity: bool | None = optional()
    #: The size rules that applied, and the value that each gave.
    size_rules: dict[str, float | str] = field(default_factory=dict)

    #: How the rows were read, so that later rows can be read alike.
    study_column: str
    encoding: Encoding
    role_columns: dict[str, str] = field(default_factory=dict)
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: Missing = None
    set_aside: SetAside = SetAside([], {})
    #: The variables whose limits came row by row.
    limited_by_row: list[str] | None = optional()
    #: What the command did to the rows: the offset of each variable that it logged, and its columns of limits by side.
    logarithms: dict[str, float] | None = optional()
    limit_columns: dict[str, dict[str, str]] | None = optional()
    #: What was done with the depth of raw counts.
    depth: DepthUse | None = optional()
    #: How they were standardised, and the studies that were found to be in other units.
    scale: Scale
    rescaled_studies: list[str] | None = optional()
    #: The degrees of freedom of Student's t rows, or "learned".
    df: float | str | None = optional()
    #: Of a user's program: what the check of its likelihood found, as a key of `trust.GIVES`, and why.
    program_likelihood: str | None = optional()
    program_problem: str | None = optional()

    #: The rule that counted the factors, the one that `fit` used, and the level of the test.
    rule: str = "noise"
    fitted_rule: str = "noise"
    level: float = optional(NO_TEST)
    #: The own factors that earlier rounds rejected.
    dropped_candidates: int = 0
    #: The size arguments for which every factor was kept, in words.
    reached_bound: str | None = optional()
    #: The method of `align`, or "none", and any further rotation: "oblimin" or "target".
    alignment: str = optional("procrustes")
    orientation: str | None = optional()
    #: That of each block whose prior does not allow all rotations.
    symmetry: dict[str, Symmetry] = field(default_factory=dict)
    #: The names that a prior gave the shared columns.
    factor_names: list[str] | None = optional()
    #: Those from `name_factors`, by the name that each factor had at first.
    given_names: dict[str, str] = field(default_factory=dict)
    #: For each site of a user's that follows the factors: their block, and whether it takes their signs.
    turning: dict[str, tuple[str, bool]] = field(default_factory=dict)

    #: Of a sampled sharing matrix: its columns, the entries in which the chains' choices differ, whether the prior
    #: gave each factor its place, and how many factors the test then made shared.
    factors_chosen: int | None = optional()
    chain_pattern_distance: int | None = optional()
    named_factors: bool = optional(False)
    made_shared: int = optional(0)

    @property
    def has_chains(self) -> bool:
        """Whether the draws come from Markov chains."""
        return self.convergence == "chains"

    @property
    def is_aligned(self) -> bool:
        """Whether the draws have been turned so that each factor means one thing."""
        return self.alignment != "none"

    @classmethod
    def of(cls, posterior: xr.Dataset) -> "FitSettings":
        """The settings that a posterior holds, in any format."""
        stored = upgrade_settings(posterior)
        stored["symmetry"] = {block: Symmetry(**one) for block, one in stored.get("symmetry", {}).items()}
        if "set_aside" in stored:
            stored["set_aside"] = SetAside(**stored["set_aside"])
        if "depth" in stored:
            stored["depth"] = DepthUse(**stored["depth"])
        return cls(**stored)

    def stored(self) -> dict[str, Any]:
        """The settings as plain data."""
        stored = {
            one.name: getattr(self, one.name)
            for one in fields(self)
            if not one.metadata or getattr(self, one.name) != one.default
        }
        stored["symmetry"] = {block: one._asdict() for block, one in self.symmetry.items()}
        stored["set_aside"] = self.set_aside._asdict()
        if self.depth is not None:
            stored["depth"] = self.depth._asdict()
        return stored

    def attributes(self) -> dict[str, Any]:
        """The attributes of a posterior with these settings."""
        return {
            "bifax_format": FORMAT_VERSION,
            "inference_library": "bifax",
            "model": self.model["name"],
            "seed": str(self.seed) if self.seed >= 2**63 else self.seed,  # NetCDF has no larger integer
            "partial": int(self.partial),
            "settings": json.dumps(self.stored()),
        }
