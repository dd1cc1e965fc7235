"""Bayesian multi-study factor analysis on JAX.

Names are imported when first used, so that `bifax --help` does not wait for JAX.
"""

import importlib
from typing import Any

from bifax import collector

__version__ = "0.1.0"

#: The command line's name for each model, which is also the name of its two modules.
MODELS = {
    "stack": "StackFA",
    "ind": "IndFA",
    "pfa": "PFA",
    "momss": "MOMSS",
    "sufa": "SUFA",
    "bmsfa": "BMSFA",
    "tetris": "Tetris",
}

_EXPORTS = {
    "data.studies": "Studies",
    "data.files": "read",
    "data.preprocess": "log_transform filter_variation",
    "data.quality": "check",
    "data.scenarios": "simulate",
    **{f"models.{module}": name for module, name in MODELS.items()},
    "models.likelihood": "observe",
    "workflow.fitting": "fit",
    "workflow.refitting": "refit",
    "workflow.comparison": "compare",
    "inference.machine": "enable_compilation_cache",
    "postprocess.summaries": "loadings loadings_interval inclusion_probability sharing sharing_probability covariance "
    "covariance_interval effects effects_interval intercepts variance_explained perturbation_size study_distances",
    "postprocess.alignment": "align",
    "postprocess.diagnostics": "diagnose covariance_draws",
    "postprocess.verdict": "verdict",
    "postprocess.evidence": "evidence",
    "postprocess.prediction": "scores reconstruct log_density impute add_log_likelihood to_anndata",
    "postprocess.measures": "rv_coefficient frobenius_distance",
    "postprocess.graph": "network write_gephi",
    "postprocess.report": "write_report",
    "postprocess.files": "save load write_csv",
    "errors": "InputError SamplingError BifaxWarning DataWarning ConvergenceWarning BoundWarning",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = [*_HOMES, "priors", "plot"]


def __getattr__(name: str) -> Any:
    if name in ("priors", "plot"):
        return importlib.import_module(f"bifax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bifax' has no attribute {name!r}")
    with collector.paused():
        return getattr(importlib.import_module(f"bifax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
