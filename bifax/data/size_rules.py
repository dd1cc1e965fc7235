"""Every default that changes with the size of the data, with its reason.

A rule that departs from its usual value notes so, and `fit` stores those notes as the setting `size_rules`. A rule that
sets a number fades in between half its limit and its limit, so that one more variable never changes a fit by much.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

Value = TypeVar("Value", bound=float | str)

#: With this many variables the published scales of the priors outweigh the data, a prior's peaks are too narrow for
#: random angles to find, and a product with each study's covariance costs more than a sweep.
MANY_VARIABLES = 200
#: Up to this many variables there are seldom more than a dozen factors. It is a `standard_size`, so that tables which
#: are padded to one shape get one sweep.
FEW_VARIABLES = 48
#: No rough count of factors looks further than this, since its cost grows with the cube.
MOST_FACTORS = 100
#: With fewer rows per variable in the average study, a ridge is too short to repay compiling a trajectory.
LEAST_ROWS_PER_VARIABLE = 10
#: The default of both `warmup` and `draws`.
USUAL_SWEEPS = 1000
#: The warm-up of chains that may go on. They start at a mode, and if this was too short they disagree and get more.
FIRST_WARMUP = 500
#: The warm-up of a pilot run, its further sweeps, and how many of those make one draw. Its chains start at a mode, and
#: it only has to tell a factor from none.
PILOT_SWEEPS = 100
PILOT_THIN = 2
#: With more numbers than this in the data's statistics, the sweeps of a default fit take longer than compiling them.
MOST_PADDED_NUMBERS = 100_000
#: The cap on a chain's sweeps times the numbers that one sweep works on. It is a few minutes of one core.
MOST_WORK = 4e10
#: The cap on those sweeps times the variables. The more variables, the higher the walls between rival sets of factors,
#: so on wide data further sweeps only cost time. It still lets the chains go on once.
MOST_VARIABLE_SWEEPS = 4e6


class _Record(NamedTuple):
    applied: dict[str, float | str]
    abrupt: bool


_record: ContextVar[_Record | None] = ContextVar("size_rules", default=None)


@contextmanager
def record_rules(abrupt: bool = False) -> Iterator[None]:
    """Collect the rules that apply in this thread. `abrupt` ones switch at their limits, with no fading."""
    token = _record.set(_Record({}, abrupt))
    try:
        yield
    finally:
        _record.reset(token)


def applied_rules() -> dict[str, float | str]:
    """The rules that have applied so far, and the value that each gave."""
    record = _record.get()
    return dict(record.applied) if record else {}


def _record_rule(rule: str, value: Value, usual: float | str) -> Value:
    record = _record.get()
    if record and value != usual:
        record.applied[rule] = value
    return value


def _between(few: float, many: float, variables: int, limit: int = MANY_VARIABLES) -> float:
    """Go geometrically from `few`, at half the limit, to `many`, at the limit."""
    if variables > limit:
        return many
    record = _record.get()
    if record and record.abrupt:
        return few
    return few * (many / few) ** max(0.0, 1 + math.log2(variables / limit))


def mgps_rate(variables: int, usual: float) -> float:
    """The rate of the MGPS's first delta. The published 1 inflates a factor once for each of its small loadings."""
    return _record_rule("mgps_rate", _between(usual, 0.01, variables), usual)


def laplace_rate(variables: int) -> float | str:
    """The Dirichlet-Laplace's published rate inflates factors in the same way, so each factor learns its own."""
    if variables > MANY_VARIABLES:
        return _record_rule("laplace_rate", "learned", 0.5)
    return 0.5


def subspace_scale(variables: int, columns: int) -> float:
    """The scale of SUFA's A_s. Wide data get many columns, which at scale 1 would take over the shared factors."""
    return _record_rule("subspace_scale", _between(1.0, max(columns, 1) ** -0.5, variables), 1.0)


def chains_rotate(variables: int) -> bool:
    """Whether chains can jump to sparse factors by themselves. Otherwise the start must do it for them."""
    return not _record_rule("no_rotation_move", variables > MANY_VARIABLES, False)


def rotates_by_hmc(variables: int) -> bool:
    """Whether a sweep turns all pairs of factors at once. Random angles reach too few pairs of a large block."""
    return _record_rule("rotation_by_hmc", variables > FEW_VARIABLES, False)


def makes_trajectories(variables: int, mean_rows: float) -> bool:
    """Whether the data are tall enough for long trajectories along their ridges."""
    return _record_rule(
        "trajectories", variables <= MANY_VARIABLES and mean_rows > LEAST_ROWS_PER_VARIABLE * variables, False
    )


def fading_shared_bound(rough: int) -> int:
    """Where factors fade into the noise, a rough count is mostly noise. The bound starts at 20 at most."""
    return _record_rule("fading_shared_bound", min(rough, 20), rough)


def fading_own_bound(rough: int) -> int:
    """The same for each study's own factors, which start at 4 at most."""
    return _record_rule("fading_own_bound", min(rough, 4), rough)


def momss_bound(rough: int) -> int:
    """Factors beyond the 40th are, in practice, too weak for any loading to leave the spike."""
    return _record_rule("momss_bound", min(rough, 40), rough)


def sufa_sweeps(variables: int) -> int:
    """SUFA's sparse prior favours a few rotations, and a chain needs time to visit them for as long as it can."""
    return _record_rule("sweeps", round(_between(2500, USUAL_SWEEPS, variables)), USUAL_SWEEPS)


def tetris_sweeps(variables: int) -> int:
    """From 500 variables on, the sharing matrix hardly leaves its start, and each sweep is dear."""
    return _record_rule("sweeps", round(_between(USUAL_SWEEPS, 400, variables, limit=500)), USUAL_SWEEPS)


def pfa_sweeps(studies: int, variables: int) -> int:
    """A sweep costs P^3 for each perturbed study. The chains get 4e11 of those operations, and 100 sweeps at least."""
    affordable = int(4e11 // (max(studies - 1, 1) * variables**3))
    return _record_rule("sweeps", min(max(affordable, 100), USUAL_SWEEPS), USUAL_SWEEPS)


def most_sweeps(usual: int, variables: int, work: int) -> int:
    """How far chains go on while they disagree. `usual` is the method's cap, and `work` the numbers in one sweep."""
    most = int(min(usual, MOST_WORK / work, max(MOST_VARIABLE_SWEEPS / variables, 3 * USUAL_SWEEPS)))
    return _record_rule("most_sweeps", most, usual)


def standard_size(size: int) -> int:
    """The least of 1, 2, 3, 4, 6, 8, 12, 16, 24, ... that is at least this size. Zero stays zero."""
    step = 2 ** max(0, (size - 1).bit_length() - 2)
    return -(-size // step) * step


def is_worth_padding(variables: int, numbers: int) -> bool:
    """Whether compiling takes so much of the time that a larger sweep, in a shape that recurs, is the better deal.

    With more variables the priors' defaults follow their number, so no two tables would share a program anyway.
    """
    return variables <= MANY_VARIABLES // 2 and numbers <= MOST_PADDED_NUMBERS
