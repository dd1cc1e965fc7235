"""The `likelihood` argument of a model: one likelihood for all variables, or a dict of them by view or variable."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from bifax.data.examination import examine
from bifax.data.studies import Studies
from bifax.errors import InputError, listing, plural
from bifax.likelihoods.base import Likelihood
from bifax.likelihoods.censored import Censored
from bifax.likelihoods.counts import Counts
from bifax.likelihoods.gaussian import Gaussian
from bifax.likelihoods.negative_binomial import NegativeBinomial
from bifax.likelihoods.ordinal import Ordinal
from bifax.likelihoods.rank import Rank
from bifax.likelihoods.student_t import StudentT
from bifax.programs.description import Hashed

LikelihoodChoice: TypeAlias = Likelihood | Mapping[str, Likelihood]

#: The built-in likelihoods, by the names that the command and `bifax.check` use for them.
NAMED: dict[str, type[Likelihood]] = {
    kind.__name__.lower(): kind for kind in (Gaussian, StudentT, Ordinal, Censored, Rank, Counts, NegativeBinomial)
}


def check_likelihood(given: Any) -> LikelihoodChoice:
    """The argument in a form that can be hashed."""
    is_by_variable = isinstance(given, Mapping)
    for one in given.values() if is_by_variable else [given]:
        if isinstance(one, type) and issubclass(one, Likelihood):
            raise InputError(f"likelihood must be an instance: write {one.__name__}().")
        if not isinstance(one, Likelihood):
            raise InputError(
                f"likelihood must come from bifax.likelihoods, or be a dict of those by variable, not {one!r}."
            )
        if is_by_variable and one.row_df is not None:
            raise InputError(
                f"{type(one).__name__} weighs whole rows, so it cannot be given by variable. "
                "There, Rank serves heavy tails."
            )
    if is_by_variable:
        return Hashed({str(name): one for name, one in given.items()})
    return given


def by_variable(choice: LikelihoodChoice, data: Studies) -> dict[str, Likelihood]:
    """The resolved likelihood of each variable of the data as they were given."""
    if isinstance(choice, Mapping):
        by_view = {name: choice[view] for view, names in data.views.items() if view in choice for name in names}
        named = by_view | {key: one for key, one in choice.items() if key not in data.views}
    else:
        named = dict.fromkeys(data.variables, choice)
    known = set(data.variables)
    unknown = [name for name in named if name not in known]
    if unknown:
        subject = plural("Variable", unknown, "has")
        raise InputError(f"{subject} a likelihood, but the data have {listing(data.variables)}.")
    resolved = {one: one.resolve(data) for one in set(named.values())}
    return {name: resolved[named[name]] if name in named else Gaussian() for name in data.variables}


def fix_choice(choice: LikelihoodChoice, data: Studies, variables: Sequence[str]) -> LikelihoodChoice:
    """The choice for some variables, with all that it takes from the data written out, to hold for any of the rows."""
    if isinstance(choice, Likelihood) and not choice.is_latent:
        return choice
    resolved = by_variable(choice, data)
    return {name: resolved[name].for_variable(name) for name in variables}


def advised(data: Studies) -> LikelihoodChoice:
    """The likelihood that `bifax.check` advises: one for all variables, or a dict of those that are not Gaussian.

    Example:
        >>> bifax.likelihoods.advised(data)
        Gaussian()
    """
    names = examine(data).advice
    if len(set(names.values())) == 1:
        return NAMED[next(iter(names.values())).lower()]()
    return {variable: NAMED[name.lower()]() for variable, name in names.items() if name != "Gaussian"}
