import ast
import subprocess
import sys
from pathlib import Path

import pytest

import bifax

PACKAGE = Path(bifax.__file__).parent
LEAVES = {"errors", "storage", "rotations", "collector"}
ALLOWED = {
    "data": {"data"},
    "models": {"data", "models"},
    "inference": {"data", "models", "inference"},
    "postprocess": {"data", "postprocess"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (f"{alias.name}.*" for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_go_one_way(layer):
    used = {
        name.split(".")[1]
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imported(path)
        if name.startswith("bifax.")
    }
    assert layer in used and used <= ALLOWED[layer] | LEAVES


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_help_and_post_processing_do_not_import_jax():
    run(
        "import sys, bifax.cli\n"
        "try: bifax.cli.main(['--help'])\n"
        "except SystemExit: pass\n"
        "assert 'numpy' not in sys.modules\n"
        "bifax.load, bifax.scores, bifax.plot.loadings, bifax.read\n"
        "assert 'jax' not in sys.modules\n"
        "bifax.BMSFA(), bifax.priors.MGPS()\n"
        "assert not sys.modules['jax']._src.xla_bridge.backends_are_initialized()"
    )


def test_importing_changes_no_global_setting():
    run(
        "import gc, os, jax, matplotlib, numpy, numpyro, blackjax\n"
        "state = lambda: (dict(jax.config.values), dict(os.environ), dict.copy(matplotlib.rcParams), numpy.geterr())\n"
        "before = state()\n"
        "from bifax import *\n"
        "assert state() == before and gc.isenabled()"
    )
