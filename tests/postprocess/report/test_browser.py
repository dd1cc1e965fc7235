"""The report in a real browser: on a phone, on a laptop and in print, with 2 studies and with 200."""

import io
import shutil

import numpy as np
import pypdf
import pytest
from conftest import fit
from playwright.sync_api import sync_playwright

import bifax

pytestmark = pytest.mark.xdist_group("browser")
SCRIPT = "<img src=x onerror=\"document.title='run'\">"
SCREENS = {"phone": {"width": 375, "height": 667}, "laptop": {"width": 1280, "height": 720}}
#: An A4 page within margins of 15 mm, in CSS pixels.
PAPER = {"width": 680, "height": 1009}
QUESTIONS = [
    "Which patterns were found?",
    "Which studies have each?",
    "How well does the model fit?",
    "What should worry me?",
]
RIGHT_EDGE = "elements => Math.max(...elements.map(element => element.getBoundingClientRect().right))"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture(scope="module", params=[2, 200], ids="{} studies".format)
def report(request, tmp_path_factory):
    """The page of a fit with two factors, of which a quarter of the studies, or one of two, lack the second."""
    count, rng = request.param, np.random.default_rng(0)
    size, loadings = max(600 // count, 20), 0.8 * np.kron(np.eye(2), np.ones(4))
    names = [SCRIPT, *(f"Hospital_of_the_northern_district_{s + 2}" for s in range(count - 1))]
    rows = {
        name: rng.normal(size=(size, 2)) * [1, s % 4 != 1] @ loadings + rng.normal(0, 0.6, (size, 8))
        for s, name in enumerate(names)
    }
    data = bifax.Studies.from_arrays(rows, variables=[SCRIPT, *(f"v{p}" for p in range(2, 9))])
    idata = fit(bifax.BMSFA(3, 1) if count == 2 else bifax.StackFA(3), data, method="vi")
    path = tmp_path_factory.mktemp("report") / "report.html"
    bifax.write_report(idata, path, data)
    return path, names


def opened(browser, path, size):
    page = browser.new_page(viewport=size)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    return page


@pytest.mark.parametrize("screen", SCREENS)
def test_the_first_screen_has_the_four_answers_and_the_page_does_not_scroll_sideways(browser, report, screen):
    page = opened(browser, report[0], SCREENS[screen])
    assert page.locator(".answers dt").all_inner_texts() == QUESTIONS
    assert all(len(answer) > 20 for answer in page.locator(".answers dd").all_inner_texts())
    box = page.locator(".answers").bounding_box()
    assert box["y"] + box["height"] <= SCREENS[screen]["height"]
    assert page.evaluate("document.documentElement.scrollWidth") <= SCREENS[screen]["width"]


def test_every_figure_is_drawn_and_names_stay_text(browser, report):
    page = opened(browser, report[0], SCREENS["laptop"])
    widths = page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) == page.locator("figure").count() > 8 and min(widths) > 0
    assert page.title().endswith(" fit") and SCRIPT in page.locator("body").inner_text()


def test_print_cuts_nothing_off(browser, report):
    path, names = report
    page = opened(browser, path, PAPER)
    page.emulate_media(media="print")
    assert page.locator("table, img").evaluate_all(RIGHT_EDGE) <= PAPER["width"]
    assert page.locator(".table").evaluate_all("boxes => boxes.every(box => box.scrollHeight <= box.clientHeight + 1)")
    assert page.locator("figure").evaluate_all("all => Math.max(...all.map(one => one.offsetHeight))") < PAPER["height"]

    printed = page.pdf(format="A4", margin=dict.fromkeys(("top", "right", "bottom", "left"), "15mm"))
    sheets = pypdf.PdfReader(io.BytesIO(printed)).pages
    assert "What should worry me?" in sheets[0].extract_text()
    first_sheets = "".join("".join(sheet.extract_text().split()) for sheet in sheets[:12])
    assert f"{names[-1]}present" in first_sheets or f"{names[-1]}unclear" in first_sheets or len(names) == 2
    assert "NumPyro" in "".join(sheet.extract_text() for sheet in sheets[-3:])
