"""The one pass over the data: screen them, check them, and prepare them. All later stages read its result."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from bifax.data.findings import Finding
from bifax.data.merging.faults import find_merging_faults
from bifax.data.merging.overlap import Overlap, find_unpaired, overlap_of
from bifax.data.preparation.margins import Margin
from bifax.data.preparation.prepared import Prepared, prepare
from bifax.data.preparation.sample import Sample, sample_of
from bifax.data.preparation.screening import Screened, screen
from bifax.data.preparation.units import Units, common_units, compare_units
from bifax.data.quality.advice import advise_likelihoods, find_discrete, name_the_remedy
from bifax.data.quality.departures import find_departures
from bifax.data.quality.kinds import COMPOSITION, DISCRETE, HEAVY, OTHER_CODES, OUTLYING, OWN_LIMIT, SCALES, SKEW, TIES
from bifax.data.quality.scales import SCALE_ADVICE, find_other_units
from bifax.data.studies import Studies
from bifax.errors import InputError

Owner: TypeAlias = "Studies | Examined"
Value = TypeVar("Value")

#: What was worked out for some studies, for as long as those exist. A program asks again each time that it is traced.
_known: WeakKeyDictionary[Owner, dict[Hashable, Any]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Examined:
    """Studies, with all that follows from them before any model is fitted.

    Attributes:
        given: The studies in which to look for undeclared missing-value codes.
        screened: The rows and variables that are fitted. Rough latent values stand in for any other records.
        standard: Those, standardised and free of their covariates' effects, which is how the checks read them.
        prepared: Those as the model sees them.
    """

    given: Studies
    screened: Screened
    standard: Prepared
    prepared: Prepared

    @property
    def recorded(self) -> Studies:
        """The screened studies, with their records in place of any rough latent values."""
        records = self.prepared.records
        if records is None:
            return self.screened.data
        return replace(self.screened.data, values=records.values)

    @cached_property
    def with_rows(self) -> Prepared:
        """`prepared`, for a user's program, which may read the rows."""
        return replace(self.prepared, studies=self.screened.data)

    @cached_property
    def sample(self) -> Sample:
        """The rows as the tests of a fit read them."""
        return sample_of(self.screened.data, self.prepared, self.standard)

    @cached_property
    def units(self) -> Units:
        """How each study's units compare with those of the others."""
        return compare_units(self.sample)

    @cached_property
    def common_units(self) -> Float[np.ndarray, "study variable"]:
        """What brings the studies to one unit."""
        return common_units(self.sample, self.units)

    @cached_property
    def _departures(self) -> list[Finding]:
        return find_departures(self.screened.data, self.standard)

    @cached_property
    def overlap(self) -> Overlap:
        """Which variables were never observed together."""
        return overlap_of(self.screened.data)

    def _causes(self) -> list[Finding]:
        """The findings that name a cause, which come first. One that another explains is left out."""
        recorded = self.recorded
        faults = find_merging_faults(recorded)
        recoded = {one.variable for one in faults if one.kind == OTHER_CODES}
        codes = (self.given if self.prepared.records is None else recorded).possible_codes()
        told = {(one.kind, None if one.kind == COMPOSITION else one.variable) for one in self.screened.findings}
        return [
            *(one for one in codes if one.variable not in recoded),
            *(one for one in faults if (one.kind, one.variable) not in told),
            *find_unpaired(recorded, self.overlap),
        ]

    @cached_property
    def advice(self) -> dict[str, str]:
        """The name of the likelihood that suits each variable."""
        return advise_likelihoods(self.screened.data.thinned(), self._departures)

    @cached_property
    def findings(self) -> list[Finding]:
        """All that `check` reports: what is set aside, and the departures from the Gaussian model."""
        departures = self._departures
        told = {finding.study for finding in departures if finding.kind == SCALES}
        other_units = find_other_units(self.sample, self.units, self.prepared.names, SCALE_ADVICE)
        return [
            *self._causes(),
            *self.screened.findings,
            *(name_the_remedy(finding, self.advice) for finding in departures),
            *(finding for finding in other_units if finding.study not in told),
            *find_discrete(departures, self.advice),
        ]

    def unanswered(self, margins: Mapping[str, Margin], heavy_tailed: bool, rescaled: bool) -> list[Finding]:
        """The findings that stand under a fit.

        Args:
            margins: Those of the fit, by variable. There need be none if all are Gaussian.
            heavy_tailed: Whether its rows follow Student's t.
            rescaled: Whether it standardised any study by itself.
        """
        latent = {name for name, margin in margins.items() if margin.likelihood.is_latent}
        unitless = bool(margins) and not any(margin.likelihood.has_units for margin in margins.values())
        all_latent = latent >= set(self.prepared.variables)
        shapes = TIES, OWN_LIMIT, SKEW, HEAVY, *(kind for kind, _ in DISCRETE.values())

        def is_answered(finding: Finding) -> bool:
            if finding.kind == SCALES:
                return finding.variable is None and (rescaled or unitless)
            if finding.kind == OUTLYING:
                return heavy_tailed or all_latent
            if heavy_tailed and finding.kind == SKEW:  # a few extreme values look like skew, too
                return self.advice[finding.variable or ""] == "StudentT"
            if heavy_tailed:
                return finding.kind == HEAVY
            return finding.kind in shapes and finding.variable in latent

        return [finding for finding in self.findings if not is_answered(finding)]


def require_studies(data: object) -> None:
    """Refuse anything else in the place of the data."""
    if not isinstance(data, Studies | Examined):
        raise InputError(
            f"data must be bifax.Studies, not {type(data).__name__}. "
            "Build it with bifax.read, Studies.from_frame or Studies.from_arrays."
        )


def examine_once(owner: Owner, key: Hashable, work: Callable[[], Value]) -> Value:
    """The result of some work on these studies, which is done only the first time. It must not refer to them."""
    require_studies(owner)
    results = _known.setdefault(owner, {})
    if key not in results:
        results[key] = work()
    return results[key]


def examine_screened(screened: Screened, scale: bool, regress: bool, given: Studies | None = None) -> Examined:
    """The rest of the pass, for studies that have been screened. The options are those of `prepare`."""
    standard = prepare(screened)
    prepared = standard if scale and regress else prepare(screened, scale, regress)
    return Examined(screened.data if given is None else replace(given), screened, standard, prepared)


def examine(data: Studies, scale: bool = True, regress: bool = True) -> Examined:
    """The pass for Gaussian rows. Studies that cannot be fitted are refused."""
    return examine_once(data, (scale, regress), lambda: examine_screened(screen(data), scale, regress, data))
