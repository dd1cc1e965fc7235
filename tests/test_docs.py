import doctest
import inspect
import json
import re
import textwrap
from operator import attrgetter
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bifax
from docs.run_examples import ERRORS, EXAMPLE, NUMBER, PAGES, RUNS, read_numbers, run_example

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "reference" / "api.rst").read_text("utf-8")
PUBLIC = {name: attrgetter(name)(bifax) for name in re.findall(r"^   ([\w.]+)$", REFERENCE, re.M)}
#: The chance that a page fails on a processor whose rounding sends the chains another way.
FALSE_ALARMS = 0.001
#: The shared factors of each page's last fit.
FACTORS = {
    "README.md": [3],
    "outcomes.md": [3],
    "data.md": [1],
    "priors.md": [5],
    "groups.md": [3],
    "tutorial.md": [3],
    "extending.md": [2, 3],
    "programs.md": [2, 3],
    "models.md": [15],
    "omics.md": [2],
}


def pages_with_examples():
    """The page on users' own programs fits one by NUTS, which is slow."""
    pages = [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))]
    return [pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name == "programs.md")) for page in pages]


def words(text):
    return set(re.findall(r"[\w<>]+", NUMBER.sub("", text)))


def wrong_numbers(page, printed, shown):
    """The pairs that differ by more than two runs can, allowing for rounding and for the doubt in each error."""
    found, _ = read_numbers(printed)
    expected, last_digit = read_numbers(shown)
    errors = np.array(json.loads(ERRORS.read_text())[page.name])
    assert len(found) == len(expected) == len(errors), "run make examples"
    limit = stats.t.isf(FALSE_ALARMS / 2 / len(errors), RUNS - 1) * np.sqrt(2) * errors
    rounding = 1.001 * last_digit * (last_digit < 1)
    wrong = np.abs(found - expected) > limit + rounding
    return list(zip(found[wrong], expected[wrong], strict=True))


@pytest.mark.xdist_group("docs")
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("page", pages_with_examples())
def test_examples_print_what_the_manual_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    examples = list(EXAMPLE.finditer(page.read_text("utf-8")))
    printed = "".join(run_example(example["code"], names) for example in examples)
    shown = "".join(example["shown"] or "" for example in examples)
    pyplot.close("all")
    assert words(printed) == words(shown), "run make examples"
    assert not NUMBER.search(shown) or not wrong_numbers(page, printed, shown)
    assert names["bifax"].loadings(names["idata"]).shape[1] in FACTORS.get(page.name, [4])


def test_a_wrong_number_in_the_manual_is_caught():
    page = ROOT / "docs" / "guides" / "likelihoods.md"
    shown = EXAMPLE.search(page.read_text("utf-8"))["shown"]
    first = NUMBER.search(shown)[0]
    assert len(wrong_numbers(page, shown.replace(first, f"{float(first) + 0.1:.2f}", 1), shown)) == 1


def test_every_public_function_has_an_example():
    assert not [name for name, thing in PUBLIC.items() if inspect.isroutine(thing) and ">>>" not in thing.__doc__]


@pytest.fixture(scope="module")
def api_names():
    names = {}
    exec(textwrap.dedent(re.search(r"::\n\n(.*?)\n\n\S", REFERENCE, re.S)[1]), names)
    return names


@pytest.mark.xdist_group("api")
@pytest.mark.parametrize("path", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_docstring_examples(path, api_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cache = jax.config.jax_compilation_cache_dir
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[path]), api_names, path, None, None)
    try:
        result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    finally:
        pyplot.close("all")
        if jax.config.jax_compilation_cache_dir != cache:  # one example turns the cache on elsewhere
            bifax.enable_compilation_cache(cache)
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"


def test_the_api_reference_lists_every_public_name():
    modules = {"priors", "likelihoods", "plot"}
    names = {f"{module}.{name}" for module in modules for name in getattr(bifax, module).__all__}
    names |= {f"Studies.{name}" for name in vars(bifax.Studies) if name.startswith(("from_", "with_"))}
    assert names | set(bifax.__all__) - modules <= set(PUBLIC)


def test_every_table_of_a_benchmark_has_a_filled_place_in_the_manual():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "benchmarks").glob("*.py"))
    places = re.findall(r'publish\(\s*"([\w/.]+)",\s*"(\w+)"', source)
    assert len(places) > 30
    for page, name in places:
        assert f"<!-- {name} -->\n|" in (ROOT / "docs" / page).read_text("utf-8"), (page, name)
