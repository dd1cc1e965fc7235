"""The command's flags for a likelihood."""

import math
from collections.abc import Mapping

from bifax.cli.transforms import is_number, variables_of
from bifax.data.studies import Studies
from bifax.errors import InputError, check_choice, listing
from bifax.likelihoods.base import Likelihood
from bifax.likelihoods.censored import Censored
from bifax.likelihoods.choice import NAMED, LikelihoodChoice, advised
from bifax.likelihoods.gaussian import Gaussian
from bifax.likelihoods.student_t import StudentT


def _limits(side: str, flags: list[str], offsets: Mapping[str, float]) -> dict[str, float | None]:
    """Each variable's limit, after any logarithm. It is None where a column gives each row its own."""
    limits: dict[str, float | None] = {}
    for variable, _, text in (flag.rpartition("=") for flag in flags):
        if not variable or not text:
            raise InputError(f"--{side} takes a variable and its limit, as in --{side} lead=0.2.")
        limit = float(text) if is_number(text) else None
        if limit is not None and variable in offsets:
            if limit + offsets[variable] <= 0:
                raise InputError(f"The {side} limit of {variable!r} is {limit:g}, so it has no logarithm.")
            limit = math.log(limit + offsets[variable])
        limits[variable] = limit
    return limits


def from_flags(
    flags: list[str], df: float | None, lower: list[str], upper: list[str], data: Studies, offsets: Mapping[str, float]
) -> LikelihoodChoice:
    """A name with no variable applies to all that are not named. A variable with a limit is censored."""
    usual: LikelihoodChoice = Gaussian()
    named: dict[str, Likelihood] = {}
    for variable, _, text in (flag.rpartition("=") for flag in flags):
        name = text.lower().replace("-", "").replace("_", "")
        check_choice("--likelihood", name, [*NAMED, *["auto"] * (not variable)])
        if variable:
            named |= dict.fromkeys(variables_of([variable], data), NAMED[name]())
        else:
            usual = advised(data) if name == "auto" else NAMED[name]()
    lows = _limits("lower", lower, offsets)
    highs = _limits("upper", upper, offsets)
    for variable in lows | highs:
        named[variable] = Censored({variable: lows.get(variable)}, {variable: highs.get(variable)})
    if df is not None and not isinstance(usual, StudentT):
        raise InputError("--df applies only to --likelihood studentt.")
    if not named:
        return StudentT(df) if isinstance(usual, StudentT) else usual
    return dict(usual if isinstance(usual, Mapping) else dict.fromkeys(data.variables, usual)) | named


def in_words(choice: LikelihoodChoice, data: Studies) -> str:
    """Name each likelihood and its variables."""
    if not isinstance(choice, Mapping):
        return f"{type(choice).__name__} for all variables."
    kinds = {name: type(choice.get(name, Gaussian())).__name__ for name in data.variables}
    groups = {kind: [name for name in kinds if kinds[name] == kind] for kind in dict.fromkeys(kinds.values())}
    return "; ".join(f"{kind} for {listing(names, 30)}" for kind, names in groups.items()) + "."
