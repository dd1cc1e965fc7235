"""Match the genes of named sets to a fit's variables."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from bifax.data.labels import tidy
from bifax.data.views import feature_name
from bifax.errors import InputError, check_choice, listing
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.tables.variance import require_views

#: A symbol and an Ensembl identifier in one name, as in "CD4_ENSG00000010610.10".
ENSEMBL_NAME = re.compile(r"(?:(.+)[_|])?(ENS[A-Z]*G\d+)(?:\.\d+)?")
#: What Affymetrix writes between the genes of a probe that measures several.
PROBE_SEPARATOR = "///"


class Members(NamedTuple):
    """The sets that can be tested, among the variables of one view.

    Attributes:
        view: That view, or None for a fit without views.
        variables: The positions of its variables in the fit.
        sets: The names of the sets.
        matrix: 1 where a set has a variable, set x variable.
        matched: How many of the variables are in any set, tested or not.
    """

    view: str | None
    variables: Int[np.ndarray, " variable"]
    sets: list[str]
    matrix: sparse.csr_array
    matched: int

    @property
    def sizes(self) -> Int[np.ndarray, " set"]:
        """How many variables each set has."""
        return np.diff(self.matrix.indptr).astype(int)


def _spellings(variable: str, view: str | None) -> set[str]:
    """Case is ignored, since mouse and human symbols differ in it."""
    feature = feature_name(variable, view or "")
    parts = ENSEMBL_NAME.fullmatch(feature)
    names = parts.groups() if parts else feature.split(PROBE_SEPARATOR)
    return {name.strip().casefold() for name in (variable, feature, *names) if name}


def _in_view(fit: Fit, sets: dict[str, list[str]], view: str | None) -> Members:
    variables = np.arange(len(fit.variables)) if view is None else np.flatnonzero(fit.views[view])
    positions: dict[str, list[int]] = {}
    for position, variable in enumerate(fit.variables[variables]):
        for name in _spellings(variable, view):
            positions.setdefault(name, []).append(position)
    members = [sorted({p for gene in genes for p in positions.get(gene.casefold(), ())}) for genes in sets.values()]
    columns = np.concatenate(members).astype(int)
    starts = np.cumsum([0, *map(len, members)])
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(sets), len(variables)))
    return Members(view, variables, list(sets), matrix, len(np.unique(columns)))


def match_sets(fit: Fit, sets: dict[str, list[str]], view: str | None, min_size: int) -> Members:
    """The sets with at least `min_size` variables, and as many outside. By default, in the view that matches most."""
    if view is not None:
        require_views(fit)
        check_choice("view", tidy(view), list(fit.views))
    views: list[str | None] = [tidy(view)] if view is not None else [*fit.views] or [None]
    found = max((_in_view(fit, sets, one) for one in views), key=lambda members: members.matched)
    if not found.matched:
        genes = [gene for genes in sets.values() for gene in genes[:3]]
        raise InputError(
            f"No gene of the sets is a variable of the fit. The sets have names such as {listing(genes[:3])}, and the "
            f"fit has {listing(fit.variables[found.variables][:3])}."
        )
    is_tested = np.minimum(found.sizes, len(found.variables) - found.sizes) >= min_size
    if not is_tested.any():
        raise InputError(
            f"No set has at least {min_size} of the {len(found.variables):,} variables and leaves as many out. "
            f"{found.matched:,} variables are in a set. A smaller min_size admits smaller sets."
        )
    return found._replace(sets=np.array(found.sets, object)[is_tested].tolist(), matrix=found.matrix[is_tested])
