"""The works that a methods paragraph can cite, by the words that cite them."""

REFERENCES = {
    "Bhattacharya and Dunson, 2011": (
        "Bhattacharya A, Dunson DB (2011). Sparse Bayesian infinite factor models. Biometrika 98, 291-306."
    ),
    "De Vito et al., 2021": (
        "De Vito R, Bellio R, Trippa L, Parmigiani G (2021). Bayesian multistudy factor analysis for high-"
        "throughput biological data. Annals of Applied Statistics 15, 1723-1741."
    ),
    "Grabski et al., 2023": (
        "Grabski IN, De Vito R, Trippa L, Parmigiani G (2023). Bayesian combinatorial multistudy factor analysis. "
        "Annals of Applied Statistics 17, 2212-2235."
    ),
    "Chandra et al., 2025": (
        "Chandra NK, Dunson DB, Xu J (2025). Inferring covariance structure from multiple data sources via "
        "subspace factor analysis. Journal of the American Statistical Association 120, 1239-1253."
    ),
    "Avalos-Pacheco et al., 2022": (
        "Avalos-Pacheco A, Rossell D, Savage RS (2022). Heterogeneous large datasets integration using Bayesian "
        "factor regression. Bayesian Analysis 17, 33-66."
    ),
    "Roy et al., 2021": (
        "Roy A, Lavine I, Herring AH, Dunson DB (2021). Perturbed factor analysis: accounting for group "
        "differences in exposure profiles. Annals of Applied Statistics 15, 1386-1404."
    ),
    "Argelaguet et al., 2020": (
        "Argelaguet R, Arnol D, Bredikhin D, et al. (2020). MOFA+: a statistical framework for comprehensive "
        "integration of multi-modal single-cell data. Genome Biology 21, 111."
    ),
    "Liang et al., 2025": (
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
    "Vehtari et al., 2021": (
        "Vehtari A, Gelman A, Simpson D, Carpenter B, B\u00fcrkner P-C (2021). Rank-normalization, folding, and "
        "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667-718."
    ),
    "Kaiser, 1958": (
        "Kaiser HF (1958). The varimax criterion for analytic rotation in factor analysis. Psychometrika 23, 187-200."
    ),
    "Westfall and Young, 1993": (
        "Westfall PH, Young SS (1993). Resampling-Based Multiple Testing: Examples and Methods for p-Value "
        "Adjustment. Wiley, New York."
    ),
    "Hu and Bentler, 1999": (
        "Hu L, Bentler PM (1999). Cutoff criteria for fit indexes in covariance structure analysis: conventional "
        "criteria versus new alternatives. Structural Equation Modeling 6, 1-55."
    ),
    "McDonald, 1999": "McDonald RP (1999). Test Theory: A Unified Treatment. Erlbaum, Mahwah, NJ.",
    "Phan et al., 2019": (
        "Phan D, Pradhan N, Jankowiak M (2019). Composable effects for flexible and accelerated probabilistic "
        "programming in NumPyro. arXiv 1912.11554."
    ),
}


def cited_in(text: str) -> list[str]:
    """The entries for the works that a text cites, in alphabetical order."""
    return sorted(entry for citation, entry in REFERENCES.items() if citation in text)
