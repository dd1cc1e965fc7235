"""PFA: Stack FA on the rows Q_s y, and an exact update of each Q_s."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.data.entries import monitored_entries
from bifax.data.prepare import Prepared
from bifax.data.statistics import Statistics, Tensor
from bifax.inference import variates
from bifax.inference.gibbs import FactorGibbs, GibbsState, hmc_statistics
from bifax.inference.kernel import Footprint, Problem, Sites
from bifax.inference.recipe import Recipe
from bifax.inference.search.blocks import two_blocks
from bifax.inference.settings import Result, Settings
from bifax.inference.steps import missing
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.perturbations import draw_rows
from bifax.inference.steps.scores import draw_scores
from bifax.inference.steps.shrinkage import prior_step
from bifax.models import linalg
from bifax.models.likelihood import score_posterior
from bifax.models.pfa import ALPHA_PRIOR, FACTOR_VARIANCE_PRIOR, PFA

#: Sweeps between fresh inversions of Q_s, which clear the rounding of the rank-one updates.
REFRESH = 25


class PFAProblem(NamedTuple):
    """The usual problem, and for each perturbed study an orthogonal basis and the root in that basis."""

    base: Problem
    basis: Float[Tensor, "perturbed variable variable"]
    root: Float[Tensor, "perturbed row variable"]


class PFAState(NamedTuple):
    """The loadings in `base` are Phi V^1/2. `matrices` holds Q_s basis_s, and `inverses` its inverse transposed."""

    base: GibbsState
    factor_variance: Float[Tensor, " factor"]
    alpha: Float[Tensor, ""]
    matrices: Float[Tensor, "perturbed variable variable"]
    inverses: Float[Tensor, "perturbed variable variable"]
    age: Tensor


@dataclass(frozen=True)
class PFAKernel(FactorGibbs):
    """`alpha` is None when it is sampled.

    With `fixed_basis` the eigenbasis of each Y'Y is found once. Missing values change Y'Y in every sweep,
    so the state is then in the plain basis, and is turned in and out of the current eigenbasis.
    """

    reference: int = 0
    alpha: float | None = None
    fixed_basis: bool = True

    @property
    def others(self) -> np.ndarray:
        """The perturbed studies."""
        return np.delete(np.arange(len(self.sizes)), self.reference)

    def arrange(self, data: Prepared) -> PFAProblem:  # type: ignore[override]
        root = data.stats.root[self.others]
        basis = (
            np.linalg.eigh(root.mT @ root)[1] if self.fixed_basis else np.tile(np.eye(root.shape[2]), (len(root), 1, 1))
        )
        return PFAProblem(Problem(data.stats, np.ones((len(self.sizes), self.width))), basis, root @ basis)

    def footprint(self, problem: PFAProblem) -> Footprint:  # type: ignore[override]
        base, (studies, variables) = super().footprint(problem.base), problem.base.stats.measured.shape
        square = studies * variables**2
        return Footprint(base.draw + studies * variables * self.width + 100, base.working + 22 * square, square)

    def init(self, problem: PFAProblem, data: Prepared, rng: np.random.Generator) -> PFAState:  # type: ignore[override]
        factors = two_blocks(problem.base, data, self.width, True, rng, thorough=False)
        variance = np.full(self.width, FACTOR_VARIANCE_PRIOR[1] / FACTOR_VARIANCE_PRIOR[0])
        unscaled = self.state_at(factors._replace(shared=factors.shared / np.sqrt(variance)[:, None]), problem.base)
        base = unscaled._replace(factors=unscaled.factors._replace(shared=factors.shared))
        # The noise that a random Q adds to a variable is about alpha P.
        alpha = self.alpha or rng.uniform(0.05, 0.2) / len(data.variables)
        return PFAState(base, variance, np.float64(alpha), problem.basis, problem.basis, np.int32(0))

    def from_sites(self, sites: Sites, problem: PFAProblem) -> PFAState:  # type: ignore[override]
        matrices = sites.get("perturbations", problem.basis) @ problem.basis
        alpha = jnp.asarray(sites.get("alpha", self.alpha or 1.0), float)
        base = super().from_sites(sites, problem.base)
        return PFAState(base, sites["factor_variance"], alpha, matrices, linalg.inverse(matrices).mT, jnp.int32(0))

    def start_sites(self, state: PFAState, problem: PFAProblem) -> Sites:  # type: ignore[override]
        return {
            **super().start_sites(state.base, problem.base),
            "unscaled_loadings": state.base.factors.shared.T / np.sqrt(state.factor_variance),
            "factor_variance": state.factor_variance,
            "alpha": state.alpha,
            "perturbations": state.matrices @ problem.basis.mT,
        }

    def step(  # type: ignore[override]
        self, key: Key[Array, ""], state: PFAState, problem: PFAProblem, adapting: Bool[Array, ""]
    ) -> tuple[PFAState, Sites]:
        keys, units = jax.random.split(key, 7), jnp.sqrt(state.factor_variance)[:, None]
        state = state._replace(base=self.rotate(keys[6], state.base, problem.base.active, units)[0])
        factors, stats = state.base.factors, problem.base.stats
        unscaled = factors._replace(shared=factors.shared / units)
        prior, absent = self.draw_priors(keys[0], state.base._replace(factors=unscaled), adapting)
        imputation = state.base.imputation and self.impute(keys[1], state, stats)
        stats = missing.completed(stats, imputation)
        matrices, inverses, perturbed = self.draw_perturbations(keys[2], state, problem, stats)
        alpha = self.draw_alpha(keys[3], matrices - problem.basis)

        precision = prior.precision / state.factor_variance[:, None]
        factors = self.draw_factors(keys[4], factors, perturbed, problem.base.active, precision, absent.precision)
        shape, rate = FACTOR_VARIANCE_PRIOR
        gammas = variates.gamma(keys[5], shape + stats.root.shape[2] / 2, (self.width,))
        variance = (rate + (prior.precision * factors.shared**2).sum(1) / 2) / gammas
        base = GibbsState(factors, prior.state, (), imputation)
        return PFAState(base, variance, alpha, matrices, inverses, state.age + 1), hmc_statistics(prior.info)

    def _perturbed(self, stats: Statistics, root: Array, matrices: Array) -> Statistics:
        root = self._all_studies(root @ matrices.mT, stats.root[self.reference])
        return stats._replace(root=root, squares=(root**2).sum(1))

    def determinant_powers(self, stats: Statistics) -> Float[Array, " perturbed"]:
        """The power of |det Q_s| in the likelihood: the rows, less one for the mean."""
        return stats.dof[self.others]

    def draw_perturbations(
        self, key: Key[Array, ""], state: PFAState, problem: PFAProblem, stats: Statistics
    ) -> tuple[Array, Array, Statistics]:
        """Draw scores, then each Q_s given them. Returns the matrices, their inverses, and the perturbed statistics."""
        (shared, _, noise), keys = state.base.factors, jax.random.split(key, 1 + len(self.others))
        matrices, basis, root = state.matrices, problem.basis, problem.root
        inverses = jax.lax.cond(
            state.age % REFRESH == REFRESH - 1, lambda: linalg.inverse(matrices).mT, lambda: state.inverses
        )
        if not self.fixed_basis:
            root = stats.root[self.others]
            basis = linalg.eigenvectors(root.mT @ root)
            root, matrices, inverses = root @ basis, matrices @ basis, inverses @ basis
        explicit = self._perturbed(stats, root, matrices)._replace(surplus=None)
        scores = draw_scores(keys[0], explicit, state.base.factors.joined(), noise)[0][self.others]
        variances = 1 / ((root**2).sum(1)[:, None] / noise.T + 1 / state.alpha)
        means = variances * ((shared / noise).T @ (scores @ root) + basis / state.alpha)
        matrices, inverses = jax.vmap(draw_rows)(
            keys[1:], matrices, inverses, means, variances, self.determinant_powers(stats)
        )
        perturbed = self._perturbed(stats, root, matrices)
        return (
            (matrices, inverses, perturbed)
            if self.fixed_basis
            else (matrices @ basis.mT, inverses @ basis.mT, perturbed)
        )

    def draw_alpha(
        self, key: Key[Array, ""], departures: Float[Array, "perturbed variable variable"]
    ) -> Float[Array, ""]:
        """The variance of the entries of Q_s - I."""
        if self.alpha is not None or not departures.size:
            return jnp.asarray(self.alpha or 1.0, float)
        return (ALPHA_PRIOR[1] + (departures**2).sum() / 2) / variates.gamma(
            key, ALPHA_PRIOR[0] + departures.size / 2, ()
        )

    def _all_studies(self, others: Float[Tensor, "perturbed a b"], reference: Any = None) -> Float[Array, "study a b"]:
        """Put the reference study's array, by default the identity, among those of the others."""
        own = jnp.eye(others.shape[1]) if reference is None else reference
        return jnp.concatenate([others[: self.reference], own[None], others[self.reference :]])

    def impute(self, key: Key[Array, ""], state: PFAState, stats: Statistics) -> missing.Imputation:
        """Draw the study means, then the missing values one variable at a time from the dense precision."""
        assert stats.loose is not None and state.base.imputation is not None
        (shared, _, noise), keys, gaps = state.base.factors, jax.random.split(key, 3), stats.loose.missing
        matrices, values = self._all_studies(state.matrices), state.base.imputation.values
        plain = variates.normal(keys[0], (len(values), self.width)) @ shared + variates.normal(
            keys[1], stats.measured.shape
        ) * jnp.sqrt(noise)
        means = missing.draw_means(
            stats, state.base.imputation, (plain[:, None] @ self._all_studies(state.inverses))[:, 0]
        )
        explained = score_posterior(jnp.eye(shared.shape[1]), shared, 1 / noise[0]).projections @ matrices
        precision = matrices.mT @ (matrices / noise.T) - explained.mT @ explained
        normals = variates.normal(keys[2], values.shape)

        def draw(p: Array, centred: Array) -> Array:
            own = precision[:, p, p, None]
            step = (normals[..., p] * jnp.sqrt(own) - (centred @ precision[:, p, :, None])[..., 0]) / own
            return centred.at[..., p].add(step * jnp.asarray(gaps)[..., p])

        centred = jax.lax.fori_loop(0, shared.shape[1], draw, values - means[:, None])
        return missing.Imputation(jnp.where(gaps, centred + means[:, None], stats.loose.values), means)

    def record(self, state: PFAState, problem: PFAProblem) -> Sites:  # type: ignore[override]
        shared, _, noise = state.base.factors
        perturbed = self._all_studies(problem.basis @ (shared @ state.inverses).mT, shared.T)
        study, first, second = monitored_entries(*problem.base.stats.measured.shape)
        wanted, where = np.unique([first, second], return_inverse=True)
        rows = self._all_studies(problem.basis[:, wanted] @ state.inverses.mT, jax.nn.one_hot(wanted, shared.shape[1]))
        left, right = rows[study, where.reshape(2, -1)]
        sites = {
            "perturbed_loadings": perturbed - shared.T,
            "covariance_entries": (perturbed[study, first] * perturbed[study, second]).sum(1)
            + (left * right) @ noise[0],
            "factor_variance": state.factor_variance,
        }
        return {
            **super().record(state.base, problem.base),
            **sites,
            **({} if self.alpha or not len(self.others) else {"alpha": state.alpha}),
        }

    def snapshot(self, state: PFAState, problem: PFAProblem) -> Sites:
        shared, _, noise = state.base.factors
        inverse = self._all_studies(problem.basis @ state.inverses.mT)
        root = jnp.concatenate([inverse @ shared.T, inverse * jnp.sqrt(noise)], 2)
        return {
            "stored": self._all_studies(state.matrices @ problem.basis.mT),
            "inverse": inverse,
            "covariance": root @ root.mT,
        }


def build(model: PFA, data: Prepared, batched: bool = False) -> PFAKernel:
    """The kernel of a resolved model."""
    return PFAKernel(
        prior_step(model.prior, "shared", (len(data.variables), model.factors)),
        None,
        (0,) * len(data.names),
        NoiseStep.of(model, tied=True),
        batched=batched,
        reference=data.names.index(model.reference),
        alpha=model.alpha,
        fixed_basis=data.stats.loose is None,
    )


class PFARecipe(Recipe):
    """Adds the `perturbations` group, in the data's units."""

    def sweeps(self, data: Prepared) -> int:
        """A sweep costs P^3 per perturbed study, so large problems get shorter chains."""
        studies, variables = data.shape
        return int(np.clip(4e11 // (max(studies - 1, 1) * variables**3), 100, super().sweeps(data)))

    def infer(self, model: Any, data: Prepared, settings: Settings) -> Result:
        result = super().infer(model, data, settings)
        means = result.snapshot_means
        stored = result.snapshots
        square = "study", "variable", "other_variable"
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


RECIPE = PFARecipe(build, ("gibbs", "nuts"))
