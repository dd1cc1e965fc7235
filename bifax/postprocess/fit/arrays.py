"""`FitArrays`: what an InferenceData holds, as plain arrays and typed settings."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from bifax.data.labels import tidy
from bifax.data.preparation.margins import Margin
from bifax.errors import InputError, listing
from bifax.numerics.symmetry import Symmetry
from bifax.postprocess.fit.settings import FitSettings

#: Names are text, but a study that was labelled by a number can be asked for by it.
StudyName: TypeAlias = str | int
#: A median, or a mean that only guides a choice, is taken over at most this many draws.
SUMMARY_DRAWS = 200


class FitArrays:
    """Chains and draws are one axis here, and a block that the model lacks has no columns.

    Everything is in the studies' common units. A study's `gains` turn those into its own.
    """

    def __init__(self, groups: dict[str, xr.Dataset]) -> None:
        self.groups = groups
        self.posterior = groups["posterior"]
        self.constants = groups["constant_data"]
        if not {"chain", "draw"} <= set(self.posterior.dims):
            raise InputError(
                "The posterior has lost its chain or draw dimension. Select with lists, as in sel(chain=[0])."
            )
        self.settings = FitSettings.of(self.posterior)
        self.rule = self.settings.rule
        self.studies: list[str] = self.constants["study"].values.tolist()
        self.variables = pd.Index(self.constants["variable"].values.tolist(), name="variable")
        self.scales = self.constant("scales")
        self.noise = self.draws("noise_variance")
        count, studies, variables = self.noise.shape
        #: The shared loadings as tables show them, and the correlations of those factors after an oblique rotation.
        self.pattern = self.draws("shared_loadings", np.zeros((count, variables, 0)))
        self.correlations = self.draws("factor_correlation")
        #: Loadings of uncorrelated factors, with the same covariance.
        self.shared = self.uncorrelated(self.pattern)
        self.specific = self.draws("specific_loadings", np.zeros((count, studies, variables, 0)))
        #: Each study's unit over the common one. It is 1 unless some study was standardised by itself.
        if "gains" in self.constants:
            self.gains = self.constant("gains")
        else:
            self.gains = np.ones((studies, variables))
        #: Which studies have which factors, and their names. None until the claims are settled, and in older fits.
        self.claims = groups.get("replication")

    def reread(self) -> Self:
        """A new view of the same groups, for after they have been changed in place."""
        return type(self)(self.groups)

    def with_settings(self, **changes: Any) -> Self:
        """The view after changing some settings in its groups."""
        attributes = replace(self.settings, **changes).attributes()
        self.groups["posterior"] = self.groups["posterior"].assign_attrs(attributes)
        return self.reread()

    @property
    def is_tested(self) -> bool:
        """Whether it holds a test of how the studies differ."""
        return "differences" in self.groups

    @property
    def is_point_estimate(self) -> bool:
        """Whether it has only one draw."""
        return len(self.noise) < 2

    def constant(self, name: str) -> np.ndarray:
        """An array of `constant_data`."""
        return self.constants.variables[name].values

    def draws(self, name: str, default: Any = None) -> np.ndarray:
        """A posterior variable, with chains and draws joined."""
        if name not in self.posterior:
            return default
        values = self.posterior.variables[name].values
        return values.reshape(-1, *values.shape[2:])

    def study(self, name: StudyName | None) -> int:
        """The position of a study."""
        if str(name) in self.studies:
            known = self.studies
        else:
            known = [tidy(one) for one in self.studies]
        wanted = str(name) if str(name) in known else tidy(name)
        if wanted not in known:
            raise InputError(f"There is no study {str(name)!r} in this fit. Studies: {listing(self.studies, 8)}.")
        return known.index(wanted)

    @property
    def every_study(self) -> str:
        """What tables call all studies together: "all", made longer for as long as it is a study's name."""
        label = "all"
        while label in map(str.casefold, self.studies):
            label += " studies"
        return label

    def block_of(self, name: StudyName | None) -> int | None:
        """The position of a study, or None for None, which stands for the shared block."""
        return None if name is None else self.study(name)

    def spaced(self, most: int) -> Int[np.ndarray, " some"]:
        """At most `most` evenly spaced draws."""
        return np.linspace(0, len(self.noise) - 1, min(most, len(self.noise))).round().astype(int)

    def require_draws(self, purpose: str) -> None:
        """Refuse what a point estimate cannot give."""
        if self.is_point_estimate:
            raise InputError(
                f"{purpose} need posterior draws, but this fit is a point estimate. "
                "Sample it, with method='nuts' for MOMSS."
            )

    def uncorrelated(self, loadings: Float[np.ndarray, "draw variable factor"]) -> np.ndarray:
        """Turn loadings on the shared factors into those on uncorrelated ones."""
        if self.correlations is None:
            return loadings
        return loadings @ np.linalg.cholesky(self.correlations)

    @cached_property
    def margins(self) -> list[Margin] | None:
        """How each variable is recorded, with any thresholds at their posterior means. None if all are Gaussian."""
        if "margins" not in self.groups:
            return None
        from bifax.likelihoods.saved import restore_margins  # it imports JAX, which a Gaussian fit can do without

        margins = restore_margins(self.groups["margins"])
        if any(margin.likelihood.is_latent for margin in margins):
            return margins
        return None

    def margins_at(self, draw: int) -> list[Margin]:
        """The same, with the thresholds of one draw."""
        margins = list(self.margins or ())
        first = 0
        for p, margin in enumerate(margins):
            if margin.likelihood.learns_cuts:
                last = first + len(margin.cuts)
                margins[p] = margin._replace(cuts=self.draws("thresholds")[draw, first:last])
                first = last
        return margins

    @cached_property
    def views(self) -> dict[str, Bool[np.ndarray, " variable"]]:
        """Which variables each view has. It is empty if the data had no views."""
        if "view" not in self.constants:
            return {}
        homes = self.constant("view")
        return {str(view): homes == view for view in pd.unique(homes)}

    @property
    def dof(self) -> Float[np.ndarray, " study"]:
        """Each study's effective rows, less one."""
        return self.constant("effective_sizes" if "effective_sizes" in self.constants else "sizes") - 1

    def study_means(self, s: int, draw: int) -> Float[np.ndarray, " variable"]:
        """Study s's mean in one draw, at zero covariates."""
        sampled = self.draws("study_mean", self.draws("intercepts"))
        if sampled is None:
            return self.constant("means")[s]
        return sampled[draw, s]

    def df(self, draw: int | None = None) -> float | None:
        """The degrees of freedom of Student's t rows in one draw, or their median. None for other rows."""
        if not isinstance(self.settings.df, str):
            return self.settings.df
        learned = self.draws("df")
        return float(np.median(learned) if draw is None else learned[draw])

    def symmetry(self, block: str) -> Symmetry | None:
        """How the prior of the "shared" or the "specific" block lets its factors be changed. None is any rotation."""
        if self.settings.is_aligned:
            return self.settings.symmetry.get(block)
        loadings = self.shared if block == "shared" else self.specific
        return Symmetry.none(loadings.shape[-1])

    @property
    def specifies_factors(self) -> bool:
        """Whether the model says which shared factor is which, as a confirmatory one does."""
        symmetry = self.symmetry("shared")
        return symmetry is not None and symmetry.identified

    @cached_property
    def fixed_values(self) -> Float[np.ndarray, "study variable"]:
        """The one value of a variable that was constant throughout a study, and NaN for the others."""
        return pd.DataFrame(self.settings.set_aside.constants, self.variables, self.studies, float).to_numpy().T

    @cached_property
    def mean_shared(self) -> Float[np.ndarray, "variable factor"]:
        """The posterior mean of all shared columns."""
        return self.shared.mean(0, dtype=float)

    @cached_property
    def mean_noise(self) -> Float[np.ndarray, "study variable"]:
        """The posterior mean of the noise variances."""
        return self.noise.mean(0, dtype=float)

    @cached_property
    def typical_noise(self) -> Float[np.ndarray, "study variable"]:
        """The median noise. A small study's draws have a long upper tail, and a spare factor can take it to zero."""
        return np.median(self.noise[self.spaced(SUMMARY_DRAWS)], 0).astype(float)

    @property
    def own_noise(self) -> Float[np.ndarray, "study variable"]:
        """The same, in each study's own units."""
        return self.typical_noise * self.gains**2

    @property
    def average_noise(self) -> Float[np.ndarray, " variable"]:
        """The mean noise of the average study, which a study that was not fitted gets."""
        return np.average(self.mean_noise, 0, self.constant("sizes"))
