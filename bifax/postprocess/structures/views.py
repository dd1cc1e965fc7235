"""The view for each structure that a fit can name."""

import xarray as xr

from bifax.postprocess.fit.container import InferenceData, unpack
from bifax.postprocess.fit.settings import FitSettings
from bifax.postprocess.fit.trust import Need, require
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.blocks import BlockFit
from bifax.postprocess.structures.correlated import CorrelatedFit
from bifax.postprocess.structures.graded import GradedFit
from bifax.postprocess.structures.linked import LinkedFit
from bifax.postprocess.structures.perturbed import PerturbedFit
from bifax.postprocess.structures.sparse import SparseFit
from bifax.postprocess.structures.subspace import SubspaceFit
from bifax.postprocess.structures.varying import VaryingFit

VIEWS: dict[str, type[Fit]] = {
    "blocks": BlockFit,
    "correlated": CorrelatedFit,
    "linked": LinkedFit,
    "subspace": SubspaceFit,
    "sparse": SparseFit,
    "graded": GradedFit,
    "perturbed": PerturbedFit,
    "varying": VaryingFit,
}


def view_of(idata: InferenceData | dict[str, xr.Dataset], needs: Need = "covariance") -> Fit:
    """The view of a fit, or of its groups. It shares their arrays.

    The fit of a user's program is refused unless what the caller `needs` is true of that program.
    """
    if isinstance(idata, dict) and "constant_data" in idata:
        groups = idata
    else:
        groups = unpack(idata)
    settings = FitSettings.of(groups["posterior"])
    require(settings, needs)
    return VIEWS[settings.structure](groups)
