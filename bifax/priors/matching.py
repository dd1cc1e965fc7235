"""Fit a prior to the data: to their variables, their views and their size."""

from bifax.data.preparation.prepared import Prepared
from bifax.priors.base import Prior, PriorLike
from bifax.priors.naming import bind_variables, takes_variables
from bifax.priors.view_mgps import for_views


def match_prior(prior: PriorLike, data: Prepared, unit: float = 1.0) -> PriorLike:
    """The prior with any table and views matched to the data, and the variables' names if it takes them."""
    if not isinstance(prior, Prior):
        return bind_variables(prior, data.variables)
    if takes_variables(prior):
        prior = prior.changed(_variables=data.variables)
    return for_views(prior.for_data(data, unit), data)


def resolve_prior(prior: PriorLike, data: Prepared, usual_rate: float = 1.0) -> PriorLike:
    """The same, with any rate that was left open filled in too."""
    if isinstance(prior, Prior):
        prior = prior.with_defaults(data, usual_rate)
    return match_prior(prior, data)
