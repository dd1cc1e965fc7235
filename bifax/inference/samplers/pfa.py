"""PFA: Stack FA on the rows Q_s y, and an exact update of each Q_s."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.statistics import Statistics
from bifax.errors import InputError
from bifax.inference.runtime.kernel import Footprint, Sites
from bifax.inference.runtime.settings import Result, Settings
from bifax.inference.samplers.gibbs import Gibbs, blocks_of, chunks_of
from bifax.inference.steps import perturbations, scores
from bifax.inference.steps.state import GibbsState, Mixing, Problem, Sweep
from bifax.inference.steps.sweep import (
    draw_loadings,
    draw_noise,
    draw_priors,
    draw_scores,
    draw_trajectory,
    fill_gaps,
    move_ridges,
    rotate,
    tune_trajectory,
)
from bifax.inference.structure import Structure
from bifax.models.pfa import ALPHA_PRIOR, FACTOR_VARIANCE_PRIOR, PFA
from bifax.numerics import linalg, variates
from bifax.numerics.arrays import Tensor
from bifax.numerics.monitored_entries import monitored_entries
from bifax.numerics.slice_sampling import slice_sample
from bifax.priors.forms import Form

#: Sweeps between fresh inversions of Q_s, which clear the rounding of the rank-one updates.
REFRESH = 25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bases:
    """PFA's own problem: for each perturbed study an orthogonal basis, and the root in that basis.

    With complete rows it is the eigenbasis of Y'Y. Missing or latent values change Y'Y in every sweep, so the basis is
    then the plain one, and Q_s is turned in and out of the current eigenbasis. `alpha` is None when it is sampled.
    """

    basis: Float[Tensor, "perturbed variable variable"]
    root: Float[Tensor, "perturbed row variable"]
    reference: int = field(metadata={"static": True})
    alpha: float | None = field(metadata={"static": True})

    @property
    def others(self) -> np.ndarray:
        """The perturbed studies."""
        return np.delete(np.arange(len(self.basis) + 1), self.reference)

    def all_studies(self, others: Float[Tensor, "perturbed a b"], own: Tensor = None) -> Float[Array, "study a b"]:
        """Put the reference study's array, by default the identity, among those of the others."""
        if own is None:
            own = jnp.eye(others.shape[1])
        return jnp.concatenate([others[: self.reference], own[None], others[self.reference :]])


class Perturbations(NamedTuple):
    """PFA's own state. The state's loadings are Phi V^1/2.

    `matrices` holds Q_s basis_s, and `inverses` its inverse transposed. An eigenbasis depends on the processor, so a
    checkpoint needs its own copy.
    """

    factor_variance: Float[Tensor, " factor"]
    alpha: Float[Tensor, ""]
    matrices: Float[Tensor, "perturbed variable variable"]
    inverses: Float[Tensor, "perturbed variable variable"]
    age: Tensor
    basis: Float[Tensor, "perturbed variable variable"]


def use_factor_variances(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The prior is of Phi, and not of Phi V^1/2."""
    return sweep.noting(units=jnp.sqrt(sweep.state.own.factor_variance)[:, None])


def refresh_inverses(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Now and then, invert each Q_s afresh."""
    own = sweep.state.own
    due = own.age % REFRESH == REFRESH - 1
    inverses = jax.lax.cond(due, lambda: linalg.inverse(own.matrices).mT, lambda: own.inverses)
    return sweep.with_own(inverses=inverses, age=own.age + 1)


def use_perturbations(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Q_s mixes the variables, which the filling of gaps must allow for. Where there are gaps, the basis is plain."""
    bases = sweep.problem.own
    own = sweep.state.own
    return sweep.noting(mixing=Mixing(bases.all_studies(own.matrices), bases.all_studies(own.inverses)))


def _factor_axes(
    loadings: Float[Array, "factor variable"], noise: Float[Array, " variable"]
) -> tuple[Float[Array, "factor variable"], Float[Array, "factor variable"]]:
    """Orthonormal axes that span the loadings and that the precision does not couple, and their products with it."""
    axes = jnp.linalg.qr(loadings.T)[0].T
    weighted = loadings / noise
    explained = linalg.inverse_root(jnp.eye(len(loadings)) + weighted @ loadings.T) @ weighted
    pulls = axes / noise - (axes @ explained.T) @ explained
    turn = linalg.eigenvectors(pulls @ axes.T).T
    return turn @ axes, turn @ pulls


def draw_perturbations(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Each Q_s along the factors, then the scores, then each Q_s given them. Later steps see the rows Q_s y.

    Given the scores, Q_s can hardly move along the factors, which is why the first move leaves them out.
    """
    shared, _, noise = sweep.factors
    own = sweep.state.own
    bases = sweep.problem.own
    stats = sweep.stats
    matrices = own.matrices
    inverses = own.inverses
    basis = bases.basis
    root = bases.root
    keys = jax.random.split(key, 1 + 2 * len(basis))
    score_key = keys[0]
    row_keys = keys[1 : 1 + len(basis)]
    slide_keys = keys[1 + len(basis) :]

    # Drawn values change Y'Y in every sweep, and with it the eigenbasis in which a row of Q_s has a diagonal precision.
    rows_change = sweep.state.imputation is not None
    if rows_change:
        root = stats.root[bases.others]
        basis = linalg.eigenvectors(root.mT @ root)
        root = root @ basis
        matrices = matrices @ basis
        inverses = inverses @ basis

    def perturb(matrices: Array) -> Statistics:
        rows = bases.all_studies(linalg.product(root, matrices.mT), stats.root[bases.reference])
        return stats._replace(root=rows, squares=(rows**2).sum(1))

    eigenvalues = (root**2).sum(1)
    powers = stats.dof[bases.others]  # of |det Q_s| in the likelihood: the rows, less one for the mean
    axes, pulls = _factor_axes(shared, noise[0])
    slide = jax.vmap(perturbations.slide, (0, 0, 0, 0, 0, 0, None, None, None))
    matrices, inverses = slide(slide_keys, matrices, inverses, basis, eigenvalues, powers, axes, pulls, own.alpha)

    # Given the scores, row p of Q_s is the regression of variable p's signal on the rows, with the prior mean e_p.
    explicit = perturb(matrices)._replace(surplus=None)
    drawn = scores.draw_scores(score_key, explicit, sweep.factors.joined(), noise)[0][bases.others]
    variances = 1 / (eigenvalues[:, None] / noise.T + 1 / own.alpha)
    means = variances * ((shared / noise).T @ (drawn @ root) + basis / own.alpha)
    matrices, inverses = jax.vmap(perturbations.draw_rows)(row_keys, matrices, inverses, means, variances, powers)

    log_determinants = jax.lax.map(jnp.linalg.slogdet, matrices)[1]  # not batched: see linalg.py
    sweep = sweep.with_problem(stats=perturb(matrices)).noting(log_jacobian=powers @ log_determinants)
    if rows_change:
        matrices = matrices @ basis.mT
        inverses = inverses @ basis.mT
    return sweep.with_own(matrices=matrices, inverses=inverses)


def draw_alpha(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The variance of the entries of Q_s - I."""
    departures = sweep.state.own.matrices - sweep.problem.own.basis
    shape, rate = ALPHA_PRIOR
    if sweep.problem.own.alpha is not None or not departures.size:
        return sweep
    return sweep.with_own(
        alpha=(rate + (departures**2).sum() / 2) / variates.gamma(key, shape + departures.size / 2, ())
    )


def draw_factor_variances(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """V, given Phi V^1/2."""
    shared = sweep.factors.shared
    shape, rate = FACTOR_VARIANCE_PRIOR
    variance = sweep.state.own.factor_variance
    prior = sweep.priors.shared.times(variance[:, None] ** -0.5)
    shapes = shape + prior.counts / 2
    if prior.mean is None:
        return sweep.with_own(
            factor_variance=(rate + prior.squares(shared) / 2) / variates.gamma(key, shapes, shapes.shape)
        )

    def log_density(x: Float[Array, " factor"]) -> Float[Array, " factor"]:
        return -shapes * x - rate * jnp.exp(-x) - prior.squares(shared * jnp.exp(-x / 2)[:, None]) / 2

    return sweep.with_own(factor_variance=jnp.exp(slice_sample(key, log_density, jnp.log(variance), 5 * shapes**-0.5)))


STEPS = (
    use_factor_variances,
    rotate,
    draw_priors,
    refresh_inverses,
    use_perturbations,
    fill_gaps,
    draw_perturbations,
    draw_alpha,
    draw_trajectory,
    draw_scores,
    draw_loadings,
    draw_noise,
    move_ridges,
    draw_factor_variances,
    tune_trajectory,
)


@dataclass(frozen=True)
class PFAGibbs(Gibbs):
    """`reference` is the position of the study with Q = I. `alpha` is None when it is sampled."""

    reference: int = 0
    alpha: float | None = None

    @property
    def later_fields(self) -> tuple[str, ...]:
        return *super().later_fields, "basis"

    def arrange(self, data: Prepared) -> Problem:
        root = np.delete(data.stats.root, self.reference, 0)
        complete = data.stats.loose is None and data.records is None
        if complete:
            basis = np.linalg.eigh(root.mT @ root)[1]
        else:
            basis = np.tile(np.eye(root.shape[2]), (len(root), 1, 1))
        active = np.ones((len(data.names), self.blocks.width))
        return Problem(data.stats, active, Bases(basis, root @ basis, self.reference, self.alpha), chunks_of(data))

    def footprint(self, problem: Problem) -> Footprint:
        base = super().footprint(problem)
        studies, variables = problem.stats.measured.shape
        square = studies * variables**2
        return Footprint(base.draw + studies * variables * self.blocks.width + 100, base.working + 22 * square, square)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        factors = self.start(problem, data, rng, thorough=False)
        basis = problem.own.basis
        variance = np.full(self.blocks.width, FACTOR_VARIANCE_PRIOR[1] / FACTOR_VARIANCE_PRIOR[0])
        state = self.state_at(factors._replace(shared=factors.shared / np.sqrt(variance)[:, None]), problem)
        # The noise that a random Q adds to a variable is about alpha P.
        alpha = self.alpha or rng.uniform(0.05, 0.2) / len(data.variables)
        own = Perturbations(variance, np.float64(alpha), basis, basis, np.int32(0), basis)
        return state._replace(factors=state.factors._replace(shared=factors.shared), own=own)

    def resumed(self, states: GibbsState, problem: Problem) -> GibbsState:
        own = states.own
        basis = np.broadcast_to(problem.own.basis, states.own.basis.shape).astype(states.own.basis.dtype)
        if np.array_equal(own.basis, basis):
            return states
        turn = own.basis.mT @ basis
        return states._replace(
            own=own._replace(matrices=own.matrices @ turn, inverses=own.inverses @ turn, basis=basis)
        )

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        basis = problem.own.basis
        matrices = sites.get("perturbations", basis) @ basis
        alpha = jnp.asarray(sites.get("alpha", self.alpha or 1.0), float)
        own = Perturbations(sites["factor_variance"], alpha, matrices, linalg.inverse(matrices).mT, jnp.int32(0), basis)
        return super().from_sites(sites, problem)._replace(own=own)

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        return {
            **super().start_sites(state, problem),
            "unscaled_loadings": state.factors.shared.T / state.own.factor_variance**0.5,
            "factor_variance": state.own.factor_variance,
            "alpha": state.own.alpha,
            "perturbations": state.own.matrices @ problem.own.basis.mT,
        }

    def record(self, state: GibbsState, problem: Problem) -> Sites:
        shared, _, noise = state.factors
        own = state.own
        bases = problem.own
        perturbed = bases.all_studies(bases.basis @ (shared @ own.inverses).mT, shared.T)
        study, first, second = monitored_entries(*problem.stats.measured.shape)
        wanted, where = np.unique([first, second], return_inverse=True)
        rows = bases.all_studies(bases.basis[:, wanted] @ own.inverses.mT, jax.nn.one_hot(wanted, shared.shape[1]))
        left, right = rows[study, where.reshape(2, -1)]
        entries = (perturbed[study, first] * perturbed[study, second]).sum(1) + (left * right) @ noise[0]
        sites = {"perturbed_loadings": perturbed - shared.T, "covariance_entries": entries}
        sites |= {} if self.alpha or not len(bases.others) else {"alpha": own.alpha}
        return {**super().record(state, problem), **sites, "factor_variance": own.factor_variance}

    def snapshot(self, state: GibbsState, problem: Problem) -> Sites:
        shared, _, noise = state.factors
        bases = problem.own
        inverse = bases.all_studies(linalg.product(bases.basis, state.own.inverses.mT))
        root = jnp.concatenate([inverse @ shared.T, inverse * jnp.sqrt(noise)], 2)
        stored = bases.all_studies(linalg.product(state.own.matrices, bases.basis.mT))
        return {"stored": stored, "inverse": inverse, "covariance": linalg.product(root, root.mT)}


def build(model: PFA, data: Prepared, accelerated: bool = False) -> PFAGibbs:
    """The sampler of a resolved model."""
    blocks = blocks_of(model, data, accelerated, shared=model.prior, tied_noise=True)
    form = blocks.shared.form if blocks.shared else Form()
    if form.zeros and form.mean is not None and form.scale is not None and form.mean[form.scale == 0].any():
        raise InputError(
            "PFA scales each factor by a variance of its own, so a prior can fix its loadings only at zero."
        )
    return PFAGibbs(blocks, STEPS, data.names.index(str(model.reference)), model.alpha)


class PFAStructure(Structure[PFA]):
    """Adds the `perturbations` group, in the data's units."""

    def sweeps(self, data: Prepared) -> int:
        return size_rules.pfa_sweeps(*data.shape)

    def infer(self, model: PFA, data: Prepared, settings: Settings, stage: int = 0) -> Result:
        result = super().infer(model, data, settings, stage)
        means = result.snapshot_means
        stored = result.snapshots
        square = ("study", "variable", "other_variable")
        ratio = data.scales[:, None] / data.scales
        stored["stored"] *= ratio
        result.groups["perturbations"] = {
            "mean": (square, means["stored"] * ratio),
            "inverse_mean": (square, means["inverse"] * ratio),
            "covariance": (square, means["covariance"] * np.outer(data.scales, data.scales)),
            "draws": (("snapshot", *square), stored["stored"]),
            "from_chain": (("snapshot",), stored["chain"]),
            "from_draw": (("snapshot",), stored["draw"]),
        }
        return result


STRUCTURE = PFAStructure(build, covariance="perturbed")
