import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bifax

PACKAGE = Path(bifax.__file__).parent
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
#: What each folder may import, besides itself, `errors` and `_imports`.
ALLOWED = {
    "data": (),
    "models": ("data",),
    "inference.runtime": ("data",),
    "inference.steps": ("data", "models", "inference.runtime"),
    "inference.optimize": ("data", "models", "inference.runtime", "inference.steps"),
    "inference.samplers": ("data", "models", "inference.runtime", "inference.steps", "inference.optimize"),
    "inference": ("data", "models"),
    "postprocess": ("data",),
}


def imported(module):
    """The modules of bifax that it imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.startswith("bifax."):
                    name = name.removeprefix("bifax.")
                    yield name if name in MODULES else name.rpartition(".")[0]


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_go_one_way(folder):
    used = {name for module in MODULES if module.startswith(f"{folder}.") for name in imported(module)}
    allowed = tuple(f"{other}." for other in (folder, *ALLOWED[folder]))
    assert used and not {name for name in used if not name.startswith(allowed)} - {"errors", "_imports"}


def test_imports_make_no_circle():
    order = list(TopologicalSorter({module: set(imported(module)) for module in MODULES}).static_order())
    assert order.index("data.partitions") < order.index("data.studies")


def test_the_tests_mirror_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert folders == {path.parent.relative_to(PACKAGE) for path in MODULES.values()} - {
        Path("postprocess/plot"),
        Path("postprocess/report"),
        Path("inference/optimize/starts"),
    }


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
