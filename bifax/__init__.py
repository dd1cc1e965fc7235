"""Bayesian multi-study factor analysis on JAX.

`__init__.pyi` lists the public names, for editors and for this module alike. Each is imported when first used, so that
`bifax --help` does not wait for JAX.
"""

import lazy_loader

from bifax._imports import pause_collector

#: The one place of the version. The package's metadata are read from here.
__version__ = "0.2.0"

#: The command line's name for each model.
MODELS = {
    "stack": "StackFA",
    "ind": "IndFA",
    "pfa": "PFA",
    "momss": "MOMSS",
    "sufa": "SUFA",
    "bmsfa": "BMSFA",
    "tetris": "Tetris",
    "graded": "GradedFA",
}

_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = pause_collector()(_import)
