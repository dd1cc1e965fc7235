"""The settings of an older fit, in today's form. Its arrays need no change, since each format only adds to the last.

Format 2 added the test of the factors, and what was set aside. Format 3 added the replication of the factors, the
observed correlations, and the studies' gains. A fit without those keeps the tables that it has. Format 4 added the
names of the structure and of the kind of convergence, which earlier fits show only by what they hold. Format 5 added
the check of a user's program, its group `program`, and `study_loadings`. Format 6 added fitted correlations and names
of the factors, and what was done to the rows before the fit. Format 7 added the views, and the use of the depth.
Format 8 added the names from `name_factors`, and the size bound that was reached.
"""

import json
from typing import Any

import xarray as xr

#: The site that only a fit of each structure has.
MARKS = {
    "drawn_axes": "graded",
    "perturbed_loadings": "perturbed",
    "subspaces": "subspace",
    "inclusion_probability": "sparse",
}
#: The title and the kind of convergence of each method.
METHODS = {
    "gibbs": ("Gibbs sampler", "chains"),
    "nuts": ("No-U-Turn sampler", "chains"),
    "map": ("expectation-maximisation", "optimum"),
    "em": ("expectation-maximisation", "optimum"),
    "vi": ("mean-field variational inference", "starts"),
}


def upgrade_settings(posterior: xr.Dataset) -> dict[str, Any]:
    """The stored settings, under the names of `FitSettings`."""
    settings = json.loads(posterior.attrs["settings"])
    if "structure" in settings:
        return settings
    marked = [structure for site, structure in MARKS.items() if site in posterior]
    if settings.pop("linked", False):
        marked = ["linked"]
    settings["structure"] = marked[0] if marked else "blocks"
    settings["method_title"], settings["convergence"] = METHODS[settings["method"]]
    return settings
