"""Where the data depart from what the models assume.

A departure is a finding only if it is both large enough to matter and beyond chance. So Gaussian data give none,
whatever their size.
"""

import numpy as np

from bifax.data.findings import Finding
from bifax.data.preparation.prepared import Prepared, residuals
from bifax.data.quality.outliers import find_outliers
from bifax.data.quality.scales import find_scales
from bifax.data.quality.shapes import find_shapes
from bifax.data.quality.ties import find_ties
from bifax.data.studies import Studies


def find_departures(data: Studies, standard: Prepared) -> list[Finding]:
    """The departures of screened studies from the Gaussian model, the worst of each kind first."""
    tied = np.zeros(len(data.variables), bool)
    if data.summaries:
        return find_scales(standard, tied)
    ties = find_ties(data)
    tied[list(ties)] = True
    outliers = find_outliers(data, standard)
    data = data.thinned()
    rows = residuals(data, standard)
    for s in range(len(data.names)):  # or studies that differ in scale would look like heavy tails
        own = rows[data.labels == s]
        spread = np.sqrt(np.nansum(own**2, 0) / np.maximum((~np.isnan(own)).sum(0), 1))
        rows[data.labels == s] = own / np.maximum(spread, 1e-12)
    return [*find_scales(standard, tied), *outliers, *find_shapes(data, rows, tied), *ties.values()]
