"""How far PFA moves the studies."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from bifax.errors import InputError
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of


def _standardised_perturbations(fit: Fit, name: str) -> np.ndarray:
    means = fit.perturbations(name)
    if means is None:
        raise InputError("Only a PFA fit has perturbations.")
    matrices = means / (fit.scales[:, None] / fit.scales) - np.eye(len(fit.scales))
    return matrices.reshape(len(matrices), -1) / np.sqrt(len(fit.scales))


def perturbation_size(idata: InferenceData) -> pd.Series:
    """How far PFA moves each study: `|E Q_s - I| / sqrt(P)`, in Frobenius norm and standardised units.

    Example:
        >>> perturbed = bifax.fit(bifax.PFA(4), data, draws=200, warmup=200, progress=False)
        >>> bifax.perturbation_size(perturbed).idxmin()
        'study1'
    """
    fit = view_of(idata)
    return pd.Series(
        np.linalg.norm(_standardised_perturbations(fit, "mean"), axis=1),
        pd.Index(fit.studies, name="study"),
        name="size",
    )


def study_distances(idata: InferenceData) -> pd.DataFrame:
    """PFA's distances between studies: `|E Q_s^-1 - E Q_t^-1| / sqrt(P)`, in the same norm and units.

    Example:
        >>> perturbed = bifax.fit(bifax.PFA(4), data, draws=200, warmup=200, progress=False)
        >>> bifax.study_distances(perturbed).shape
        (4, 4)
    """
    fit = view_of(idata)
    flat = _standardised_perturbations(fit, "inverse_mean")
    studies = pd.Index(fit.studies, name="study")
    return pd.DataFrame(cdist(flat, flat), studies, studies)
