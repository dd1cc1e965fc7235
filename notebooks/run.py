"""Run notebooks and store their outputs: all of them, or those named on the command line."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
#: A stored warning should show its message, and not the path of the file that raised it.
SETUP = """
import warnings
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\\n"
warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
warnings.filterwarnings("ignore", "IProgress not found")
"""


def execute(path: Path, setup: str = "") -> nbformat.NotebookNode:
    """Run a notebook after some hidden code, and return it with its outputs."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP + setup))
    NotebookClient(notebook, timeout=1200, record_timing=False, coalesce_streams=True).execute()
    del notebook.cells[0]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        nbformat.write(execute(path), path)
