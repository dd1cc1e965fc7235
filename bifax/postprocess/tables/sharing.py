"""Which studies have which factors."""

from typing import Literal

import numpy as np
import pandas as pd

from bifax.errors import InputError, check_choice
from bifax.postprocess.alignment.counting import pooled_floor
from bifax.postprocess.alignment.view_rotation import views_of_factors
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import common_loadings
from bifax.postprocess.tables.variance import require_views


def _by_view(fit: Fit) -> pd.DataFrame:
    require_views(fit)
    table = pd.DataFrame(True, pd.Index(fit.views, name="view"), pd.Index(fit.factors(), name="factor"))
    if len(fit.views) > 1:
        loadings = common_loadings(fit)
        for name, studies in zip(table, fit.fitted_in().T, strict=True):
            table[name] = views_of_factors(loadings[[name]].to_numpy(), pooled_floor(fit, studies))[:, 0]
    return table


def sharing(idata: InferenceData, by: Literal["study", "view"] = "study") -> pd.DataFrame:
    """Which studies have each kept factor: a boolean table, study x factor.

    It follows `replication`: True where a factor is present, and False where it is absent. Where that is unclear, it
    says whether the model gives the study that factor.

    With `by="view"` the table is view x factor. A factor is in each view where it stands above what the noise of that
    view could give. One that does so only in all views together is given to the view where it is clearest.

    Example:
        >>> bifax.sharing(idata)["shared_1"].to_dict()
        {'study1': True, 'study2': True, 'study3': True, 'study4': True}
    """
    check_choice("by", by, ("study", "view"))
    fit = view_of(idata)
    if by == "view":
        return _by_view(fit)
    studies = pd.Index(fit.studies, name="study")
    factors = pd.Index(fit.factors(), name="factor")
    return pd.DataFrame(fit.sharing(), studies, factors, copy=True)


def sharing_probability(idata: InferenceData) -> pd.DataFrame:
    """Tetris's posterior probability that each entry of `sharing` is on.

    Example:
        >>> chosen = bifax.fit(bifax.Tetris(), data, draws=200, warmup=200, progress=False)
        >>> bifax.sharing_probability(chosen).index.tolist()
        ['study1', 'study2', 'study3', 'study4']
    """
    fit = view_of(idata)
    table = sharing(idata)
    search = fit.groups.get("sharing_search")
    if search is None:
        raise InputError("Only a Tetris fit that sampled its sharing matrix has these probabilities.")
    probability = search["probability"].values
    shown = np.r_[fit.kept(), np.ones(fit.specific.shape[3], bool)][: probability.shape[1]]
    others = fit.constant("specific_kept").argmax(0)  # the first study that has each of the other factors
    names = fit.names() + [fit.column_names(s)[k] for k, s in enumerate(others.tolist())]
    return pd.DataFrame(probability[:, shown], table.index, pd.Index(names, name="factor"))[table.columns]
