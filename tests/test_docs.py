import doctest
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

from bifax.data import scenarios
from bifax.postprocess import measures

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


@pytest.mark.xdist_group("docs")
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), names)
    pyplot.close("all")
    factors = {
        "priors.md": [5],
        "extending.md": [2, 3],
        "outcomes.md": range(5, 9),
    }  # neuroticism may split into its two known facets
    assert names["bifax"].loadings(names["idata"]).shape[1] in factors.get(page.name, [4])


def test_docstring_examples():
    assert all(result.attempted and not result.failed for result in map(doctest.testmod, (scenarios, measures)))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["build"]()
    assert built == (ROOT / "docs" / "api.md").read_text("utf-8"), "run make docs"
