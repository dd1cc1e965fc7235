"""A fit in plain words: its factors, its settings, and the methods as a paper would give them."""

import pandas as pd

from bifax.data.preparation.normalization import describe_depth_use
from bifax.errors import listing
from bifax.postprocess.evidence.presence import LEAST_PRESENT, MOST_ABSENT
from bifax.postprocess.fit.view import Fit

#: A standardised loading under this explains less than 4% of its variable, so it does not describe a factor.
LEAST_LOADING = 0.2
STATUS_RULE = (
    f"A factor counts as present where the 90% interval of that strength lies above {LEAST_PRESENT:g}, and otherwise "
    f"as absent where it lies below {MOST_ABSENT:.2f}."
)
REFERENCES = {
    "Bhattacharya and Dunson, 2011": (
        "Bhattacharya A, Dunson DB (2011). Sparse Bayesian infinite factor models. Biometrika 98, 291-306."
    ),
    "De Vito and others, 2021": (
        "De Vito R, Bellio R, Trippa L, Parmigiani G (2021). Bayesian multistudy factor analysis for high-"
        "throughput biological data. Annals of Applied Statistics 15, 1723-1741."
    ),
    "Grabski and others, 2023": (
        "Grabski IN, De Vito R, Trippa L, Parmigiani G (2023). Bayesian combinatorial multistudy factor analysis. "
        "Annals of Applied Statistics 17, 2212-2235."
    ),
    "Chandra and others, 2025": (
        "Chandra NK, Dunson DB, Xu J (2025). Inferring covariance structure from multiple data sources via "
        "subspace factor analysis. Journal of the American Statistical Association 120, 1239-1253."
    ),
    "Avalos-Pacheco and others, 2022": (
        "Avalos-Pacheco A, Rossell D, Savage RS (2022). Heterogeneous large datasets integration using Bayesian "
        "factor regression. Bayesian Analysis 17, 33-66."
    ),
    "Roy and others, 2021": (
        "Roy A, Lavine I, Herring AH, Dunson DB (2021). Perturbed factor analysis: accounting for group "
        "differences in exposure profiles. Annals of Applied Statistics 15, 1386-1404."
    ),
    "Argelaguet and others, 2020": (
        "Argelaguet R, Arnol D, Bredikhin D, and others (2020). MOFA+: a statistical framework for comprehensive "
        "integration of multi-modal single-cell data. Genome Biology 21, 111."
    ),
    "Liang and others, 2025": (
        "Liang M, Hansen B, Avalos-Pacheco A, De Vito R (2025). Bayesian integrative factor analysis methods, with "
        "application in nutrition and genomics data. arXiv 2506.18479."
    ),
    "Wu and Smyth, 2012": (
        "Wu D, Smyth GK (2012). Camera: a competitive gene set test accounting for inter-gene correlation. Nucleic "
        "Acids Research 40, e133."
    ),
    "Benjamini and Hochberg, 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful approach to "
        "multiple testing. Journal of the Royal Statistical Society, Series B 57, 289-300."
    ),
    "Vehtari and others, 2021": (
        "Vehtari A, Gelman A, Simpson D, Carpenter B, B\u00fcrkner P-C (2021). Rank-normalization, folding, and "
        "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667-718."
    ),
}
MODELS = {
    "BMSFA": (
        "Bayesian multi-study factor analysis (De Vito and others, 2021), which has factors that all studies share "
        "and factors of one study"
    ),
    "Tetris": (
        "combinatorial multi-study factor analysis (Grabski and others, 2023), in which a factor may belong to any "
        "subset of the studies"
    ),
    "SUFA": (
        "subspace factor analysis (Chandra and others, 2025), in which each study's own factors lie among the "
        "shared ones"
    ),
    "MOMSS": (
        "factor regression with a moment spike-and-slab prior (Avalos-Pacheco and others, 2022), in which the "
        "studies differ in their means and noise"
    ),
    "PFA": (
        "perturbed factor analysis (Roy and others, 2021), in which each study is a distorted copy of a reference study"
    ),
    "GradedFA": (
        "a factor model in which each factor has its own variance in each study, as groups have in MOFA+ "
        "(Argelaguet and others, 2020)"
    ),
    "StackFA": "one factor model of all studies together (Liang and others, 2025)",
    "IndFA": "a separate factor model of each study (Liang and others, 2025)",
}


def count_phrase(number: int, noun: str) -> str:
    """A number and its noun: "no pattern", "1 study", "3 studies"."""
    many = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    if number > 1:
        return f"{number:,} {many}"
    return f"{number or 'no'} {noun}"


def marked_by(loadings: pd.Series, most: int = 6) -> str:
    """The variables that describe a factor, with their standardised loadings."""
    top = loadings[loadings.abs().nlargest(most).index]
    top = top[top.abs() >= LEAST_LOADING]
    if top.empty:
        return f"no variable in particular, since no loading reaches {LEAST_LOADING}"
    return ", ".join(f"{variable} ({value:+.2f})" for variable, value in top.items())


def by_likelihood(fit: Fit) -> dict[str, list[str]]:
    """The variables under each likelihood's words for itself, the most first. It is empty if all are Gaussian."""
    variables: dict[str, list[str]] = {}
    for name, margin in zip(fit.variables, fit.margins or (), strict=False):
        variables.setdefault(margin.likelihood.wording, []).append(name)
    return dict(sorted(variables.items(), key=lambda item: -len(item[1])))


def _inference(fit: Fit, worst_r_hat: float | None) -> str:
    """The sentences on the method, which go by how its convergence is judged."""
    settings = fit.settings
    runs = fit.posterior.sizes["chain"]
    if settings.convergence == "starts":
        return f"The posterior was approximated by {settings.method_title} from {count_phrase(runs, 'start')}."
    if settings.convergence == "optimum":
        return f"The posterior mode was found by {settings.method_title}."
    text = (
        f"We ran {count_phrase(runs, 'chain')} of a {settings.method_title}, discarded {settings.warmup:,} "
        f"iterations of each, and kept {len(fit.noise):,} draws in all."
    )
    if worst_r_hat is None or worst_r_hat == float("inf"):
        return text
    return f"{text} The 95th percentile of R-hat (Vehtari and others, 2021) was at most {worst_r_hat:.3f}."


def methods(fit: Fit, test: str, worst_r_hat: float | None, further: list[str]) -> tuple[str, list[str]]:
    """A paragraph to adapt, which ends with any further sentences, and the references that it cites."""
    settings = fit.settings
    name = fit.settings.model["name"]
    rows = count_phrase(int(fit.constant("sizes").sum()), "row")
    model = MODELS.get(name, f"the model {name}")
    size = f"{count_phrase(len(fit.variables), 'variable')} in {rows} from {count_phrase(len(fit.studies), 'study')}"
    said = [f"We analysed {size} by {model}, with bifax {settings.bifax_version}".strip() + "."]
    if settings.depth is not None:
        said.append(describe_depth_use(settings.depth))
    if fit.views:
        sizes = ", ".join(f"{view} ({members.sum():,})" for view, members in fit.views.items())
        said.append(f"The variables were in {count_phrase(len(fit.views), 'view')}: {sizes}.")
    if settings.encoding:
        adjusted = f", and adjusted for {listing(settings.encoding, 20)}"
    else:
        adjusted = ""
    said.append(f"Each variable was centred within each study{adjusted}.")
    for how, names in by_likelihood(fit).items():
        said.append(f"{count_phrase(len(names), 'variable')} {'were' if len(names) > 1 else 'was'} {how}.")
    if settings.program_problem:
        said.append(f"The model {settings.program_problem}.")
    if fit.study_loadings() is not None:
        said.append("Each study had its own loadings on the shared factors.")
    said += ["The rows were modelled by Student's t distribution."] * bool(fit.df())
    if settings.scale == "study":
        said.append("Each study was standardised by its own standard deviations.")
    elif settings.rescaled_studies:
        rescaled = settings.rescaled_studies
        said.append(f"Studies on another scale ({listing(rescaled, 20)}) were standardised by themselves.")
    roles = settings.role_columns
    if "weights" in roles:
        said.append("Survey weights entered through a pseudo-likelihood.")
    if "cluster" in roles and "effective_sizes" in fit.constants:
        said.append(
            f"Rows were clustered by {listing([roles['cluster']])}, so each study's log likelihood was divided by the "
            "design effect of its covariances."
        )
    prior = settings.model.get("prior")
    if isinstance(prior, dict) and prior.get("name") == "MGPS":
        said.append("The loadings had a multiplicative gamma process prior (Bhattacharya and Dunson, 2011).")
        said += ["Each view shrank each factor by a scale of its own."] * (len(fit.views) > 1)
    if isinstance(prior, dict) and prior.get("name") == "Pattern":
        related = "correlated" if fit.fits_correlations else "uncorrelated"
        said.append(f"The model was confirmatory: some loadings were fixed at zero, and the factors were {related}.")
    said.append(_inference(fit, worst_r_hat))
    if fit.rule == "variance":
        rule = "more than 5% of its block's variance"
    else:
        rule = "more than noise would"
    symmetry = fit.symmetry("shared")
    if symmetry is not None and symmetry.identified:
        said.append("Every shared factor that the prior specified was kept.")
    else:
        said.append(f"A factor was kept if it explained {rule}.")
    said += [test] * fit.is_tested
    if fit.claims is not None and len(fit.studies) > 1:
        said.append(
            "Each factor's variance in each study was estimated by least squares from the covariances between "
            f"different variables, relative to the studies that have it. {STATUS_RULE}"
        )
    text = " ".join(said + further)
    return text, sorted(entry for cited, entry in REFERENCES.items() if cited in text)


def in_words(value: object) -> str:
    """A setting, with no brackets or quotes of Python's."""
    if isinstance(value, dict):
        rest = ", ".join(
            f"{key.replace('_', ' ')} {in_words(one)}"
            for key, one in value.items()
            if key != "name" and one is not None
        )
        if "name" in value and rest:
            return f"{value['name']} ({rest})"
        return str(value.get("name", rest or "none"))
    if isinstance(value, list | tuple):
        return ", ".join(map(in_words, value[:30])) + " and more" * (len(value) > 30) or "none"
    words = {True: "yes", False: "no", None: "not set"}
    if isinstance(value, bool | None):
        return words[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)
