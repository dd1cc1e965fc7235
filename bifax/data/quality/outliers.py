"""Rows that lie too far from their study."""

from dataclasses import replace

import numpy as np

from bifax.data.findings import Finding
from bifax.data.large_tables import rows_to_read
from bifax.data.preparation.prepared import Prepared, residuals
from bifax.data.quality.kinds import FALSE_ALARM, OUTLYING
from bifax.data.studies import Studies
from bifax.numerics.arrays import TINY, zero_gaps
from bifax.numerics.principal_axes import principal_axes

#: The share of a study's rows that may be outlying without hiding one another.
TRIMMED = 0.05


def find_outliers(data: Studies, standard: Prepared) -> list[Finding]:
    """Rows whose squared length is beyond what their study's covariance allows.

    A Gaussian row's is a weighted chi-square, which exceeds sum(w) + 2 |w| sqrt(x) + 2 max(w) x with a probability
    under exp(-x) (Laurent and Massart, 2000). The weights are the eigenvalues of the covariance.
    """
    x = np.log(len(data.values) / FALSE_ALARM)
    is_read = np.zeros(len(data.values), bool)  # the rows that give the covariance
    is_read[rows_to_read(data.labels, len(data.variables))] = True
    found = []
    advice = "Correct or remove such rows: a few of them can make a factor."
    for s, name in enumerate(data.names):
        members = np.flatnonzero(data.labels == s)
        own = zero_gaps(residuals(replace(data, **data.row_fields(members)), standard))
        lengths = np.einsum("rp,rp->r", own, own)
        usual = own[is_read[members] & (lengths <= np.quantile(lengths, 1 - TRIMMED, method="higher"))]
        gram = (usual @ usual.T if len(usual) < usual.shape[1] else usual.T @ usual) / len(usual)
        largest = principal_axes(usual, 1)[0][0] / len(usual)
        limit = gram.trace() + 2 * np.linalg.norm(gram) * np.sqrt(x) + 2 * largest * x
        for i in np.flatnonzero(lengths > limit):
            ratio = np.sqrt(lengths[i] / max(gram.trace(), TINY))
            detail = f"{ratio:.3g} times as far from the mean as usual"
            found.append((-ratio, Finding(OUTLYING, detail, advice, name, row=data.rows[members[i]])))
    return [finding for _, finding in sorted(found, key=lambda pair: pair[0])]
