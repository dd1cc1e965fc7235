"""The methods of a fit, as a paper would give them."""

from collections import Counter

from bifax.data.preparation.normalization import describe_depth_use
from bifax.postprocess.diagnostics.verdict import Judgement
from bifax.postprocess.evidence.presence import LEAST_PRESENT, MOST_ABSENT
from bifax.postprocess.evidence.table import is_by_permutation, least_p_value, permutations
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.report.wording import by_likelihood, count_phrase, in_prose

MODELS = {
    "BMSFA": (
        "Bayesian multi-study factor analysis (De Vito et al., 2021), which has shared and study-specific factors"
    ),
    "Tetris": (
        "combinatorial multi-study factor analysis (Grabski et al., 2023), in which a factor may belong to any subset "
        "of the studies"
    ),
    "SUFA": (
        "subspace factor analysis (Chandra et al., 2025), in which the study-specific factors lie in the span of the "
        "shared ones"
    ),
    "MOMSS": (
        "factor regression with a moment spike-and-slab prior (Avalos-Pacheco et al., 2022), in which the studies "
        "differ in their means and residual variances"
    ),
    "PFA": "perturbed factor analysis (Roy et al., 2021), in which each study is a perturbation of a reference study",
    "GradedFA": (
        "a Bayesian factor model in which each factor has its own variance in each study, as groups have in MOFA+ "
        "(Argelaguet et al., 2020)"
    ),
    "StackFA": "one Bayesian factor model of all studies together (Liang et al., 2025)",
    "IndFA": "a separate Bayesian factor model of each study (Liang et al., 2025)",
}
PRIORS = {
    "MGPS": "a multiplicative gamma process shrinkage prior (Bhattacharya and Dunson, 2011)",
    "DirichletLaplace": "a Dirichlet-Laplace prior",
    "Horseshoe": "a horseshoe prior",
    "CUSP": "a cumulative shrinkage process prior",
    "SpikeSlab": "a spike-and-slab prior",
    "Normal": "independent normal priors",
    "Pattern": "a confirmatory pattern, with some fixed at zero and normal priors on the others",
}
#: What each method of `align` does, where the model leaves the rotation free.
ALIGNMENTS = {
    "procrustes": "the posterior was aligned by Procrustes rotation to a varimax solution (Kaiser, 1958)",
    "spectral": "the posterior was aligned by Procrustes rotation to its principal axes",
    "varimax": "each draw was rotated by varimax (Kaiser, 1958) and its factors were matched to the posterior mean",
    "matchalign": "each draw was rotated by varimax (Kaiser, 1958) and its factors were matched to one reference draw",
}
ORIENTATIONS = {
    "oblimin": "The shared factors were then rotated by oblimin, so they may be correlated.",
    "target": "The shared factors were then rotated towards a target matrix of loadings.",
}


def _design(fit: Fit) -> list[str]:
    """What was analysed, and by which model."""
    name = fit.settings.model["name"]
    model = MODELS.get(name, f"a Bayesian factor model of our own, {name}")
    variables = count_phrase(len(fit.variables), "variable")
    rows = count_phrase(int(fit.constant("sizes").sum()), "observation")
    said = [f"We analysed {variables} in {rows} from {count_phrase(len(fit.studies), 'study')} by {model}."]
    if fit.views:
        sizes = [f"{view} ({members.sum():,})" for view, members in fit.views.items()]
        said.append(f"The variables formed {count_phrase(len(sizes), 'view')}: {in_prose(sizes)}.")
    if fit.study_loadings() is not None:
        said.append("Each study had its own loadings on the shared factors.")
    if fit.settings.program_problem:
        said.append(f"The model {fit.settings.program_problem}.")
    return said


def _preparation(fit: Fit) -> list[str]:
    """What was done to the values."""
    settings = fit.settings
    said = []
    if settings.set_aside.variables:
        excluded = in_prose(settings.set_aside.variables)
        said.append(f"Variables that were constant or an exact sum of others ({excluded}) were excluded.")
    if settings.depth is not None:
        said.append(describe_depth_use(settings.depth))
    offsets = Counter((settings.logarithms or {}).values())
    for offset, count in sorted(offsets.items()):
        transform = f"log(x + {offset:g})" if offset else "log(x)"
        said.append(f"We took {transform} of {count_phrase(count, 'variable')}.")
    if settings.encoding:
        said.append(f"Each variable was adjusted for its study's mean and for {in_prose(settings.encoding)}.")
    else:
        said.append("Each variable was adjusted for its study's mean.")
    if settings.scale == "study":
        said.append("Each study was standardised by its own standard deviations.")
    elif settings.scale and not fit.margins:
        said.append("Variables were standardised by their pooled within-study standard deviations.")
    if settings.rescaled_studies:
        said.append(f"Studies on another scale ({in_prose(settings.rescaled_studies)}) were standardised separately.")
    return said


def _likelihood(fit: Fit, has_gaps: bool) -> list[str]:
    """How the observed values were modelled."""
    said = []
    for how, names in by_likelihood(fit).items():
        subject = "All variables" if len(names) == len(fit.variables) else f"Some variables ({in_prose(names, 6)})"
        said.append(f"{subject} were {how}.")
    if fit.df():
        said.append("The observations were modelled by a multivariate Student's t distribution.")
    if has_gaps:
        said.append("Missing values were assumed to be missing at random.")
    roles = fit.settings.role_columns
    if "weights" in roles:
        said.append("Survey weights entered through a pseudo-likelihood.")
    if "cluster" in roles and "effective_sizes" in fit.constants:
        said.append(
            f"Observations were clustered by {roles['cluster']}, so each study's log likelihood was divided by the "
            "design effect of its covariances."
        )
    return said


def _priors(fit: Fit) -> list[str]:
    """The priors of the loadings."""
    names = {}
    for argument, subject in (("prior", "shared"), ("specific_prior", "study-specific")):
        prior = fit.settings.model.get(argument)
        if prior is not None:
            names[subject] = prior.get("name") if isinstance(prior, dict) else None
    words = {subject: PRIORS.get(name or "", "a prior of our own") for subject, name in names.items()}
    if len(set(words.values())) == 1:
        said = [f"The loadings had {words.popitem()[1]}."]
    else:
        said = [f"The {subject} loadings had {prior}." for subject, prior in words.items()]
    if names.get("shared") == "MGPS" and len(fit.views) > 1:
        said.append("Each view shrank each factor by a scale of its own.")
    if names.get("shared") == "Pattern":
        said.append(f"Those factors were {'correlated' if fit.fits_correlations else 'uncorrelated'}.")
    return said


def _inference(fit: Fit, judgement: Judgement) -> list[str]:
    """How the posterior was found, and whether that converged."""
    settings = fit.settings
    runs = fit.posterior.sizes["chain"]
    if settings.convergence == "starts":
        said = [f"The posterior was approximated by {settings.method_title} from {count_phrase(runs, 'start')}."]
    elif settings.convergence == "optimum":
        said = [f"The posterior mode was found by {settings.method_title}."]
    else:
        said = [
            f"We ran {count_phrase(runs, 'chain')} of a {settings.method_title}, each with {settings.warmup:,} warm-up "
            f"and {settings.draws:,} further iterations, and stored {len(fit.noise):,} draws in all."
        ]
    if judgement.r_hats:
        said.append(
            f"The 95th percentile of R-hat (Vehtari et al., 2021) was at most {judgement.worst_r_hat:.3f} for the "
            "covariances, residual variances and largest loadings, and the median effective sample size of the "
            f"covariances was {judgement.verdict.ess:,.0f}."
        )
    if not judgement.verdict.converged:
        said.append("The fit did not meet all criteria of convergence.")
    return said


def _rotation(fit: Fit) -> list[str]:
    """How the factors were rotated."""
    blocks = fit.blocks()
    is_free = any(one.moves == "rotation" and not one.own_rotation and len(one.columns) > 1 for one in blocks)
    said = []
    if is_free and fit.settings.is_aligned:
        said.append(f"Where the model left the rotation of the factors free, {ALIGNMENTS[fit.settings.alignment]}.")
        if fit.views:
            said.append("Before that, the factors were rotated to lie in few views.")
    if fit.pinned(None).any():
        said.append("A shared pattern that some study lacked was rotated into a factor of its own.")
    if fit.settings.orientation:
        said.append(ORIENTATIONS[fit.settings.orientation])
    return said


def _selection(fit: Fit) -> list[str]:
    """Which factors were retained, and how each was assigned to studies."""
    if fit.specifies_factors:
        said = ["Every shared factor that the prior specified was retained."]
    elif fit.rule == "variance":
        said = ["A factor was retained if it explained over 5% of the variance of the shared, or its study's, factors."]
    else:
        said = ["A factor was retained if it explained more variance than pure noise would."]
    if fit.is_tested:
        said += [fit.test_in_words(), _test(fit)]
    if fit.claims is not None and len(fit.studies) > 1:
        said.append(
            "The variance of each factor in each study, relative to the studies that have it, was estimated by least "
            "squares from the covariances between variables. A factor was called present in a study if the 90% "
            f"interval of that variance lay above {LEAST_PRESENT:g}, otherwise absent if it lay below "
            f"{MOST_ABSENT:.2f}, and unclear if neither held."
        )
    return said


def _test(fit: Fit) -> str:
    count = permutations(fit)
    if not is_by_permutation(fit):
        source = f"{count:,} simulations of Gaussian studies that do not differ"
    elif "cluster" in fit.settings.role_columns:
        source = f"{count:,} permutations of the study labels among whole clusters"
    else:
        source = f"{count:,} permutations of the study labels"
    return (
        "The test compared a study's excess variance along the factor with the maximum over all studies and "
        f"directions (Westfall and Young, 1993) in {source}, so the smallest possible p-value was "
        f"{least_p_value(fit):.2g}."
    )


def paragraph(fit: Fit, judgement: Judgement, has_gaps: bool, further: list[str]) -> str:
    """The whole paragraph. `further` are the sentences on what was done after the fit."""
    version = f"bifax {fit.settings.bifax_version}".strip()
    software = f"The model was fitted with {version}, which is built on NumPyro (Phan et al., 2019)."
    said = [
        *_design(fit),
        *_preparation(fit),
        *_likelihood(fit, has_gaps),
        *_priors(fit),
        *_inference(fit, judgement),
        *_rotation(fit),
        *_selection(fit),
        *further,
        software,
    ]
    return " ".join(said)
