import re

import numpy as np
import pandas as pd
import pypdf
import pytest
from conftest import example, fitted
from matplotlib import pyplot

import bifax
from bifax.postprocess.plot.heatmaps import heatmap

pytestmark = pytest.mark.xdist_group("bmsfa")
POINTS_PER_MM = 72 / 25.4


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("error::bifax.BifaxWarning")
@pytest.mark.parametrize("width, millimetres", [("single", 85), ("double", 175), (120, 120)])
def test_a_pdf_has_the_width_and_holds_text_and_no_image(tmp_path, width, millimetres):
    ax = bifax.plot.all_loadings(fitted("bmsfa"))
    size, numbers = ax.figure.get_size_inches().tolist(), pyplot.get_fignums()
    bifax.plot.save(ax, tmp_path / "figure.pdf", width)
    page = pypdf.PdfReader(tmp_path / "figure.pdf").pages[0]
    assert float(page.mediabox.width) == pytest.approx(millimetres * POINTS_PER_MM, abs=0.5)
    assert "study2_own_1" in page.extract_text() and "v12" in page.extract_text()
    assert not re.search(rb"/Subtype /(Image|Type3)", (tmp_path / "figure.pdf").read_bytes())
    assert ax.figure.get_size_inches().tolist() == size and pyplot.get_fignums() == numbers
    assert ax.images[0].get_visible()


def test_the_reports_figures_have_that_width_and_text_of_6_to_8_points(tmp_path):
    bifax.write_report(fitted("bmsfa"), tmp_path / "r.html", example().data, figures=tmp_path, figure_width="single")
    files = list(tmp_path.glob("*.svg"))
    assert len(files) > 10
    for svg in (file.read_text("utf-8") for file in files):
        assert float(re.search(r'width="([\d.]+)pt"', svg)[1]) == pytest.approx(85 * POINTS_PER_MM, abs=0.5)
        sizes = [float(size) for size in re.findall(r"font(?:-size)?: ([\d.]+)px", svg)]
        assert min(sizes) >= 6 and max(sizes) <= 8 and "<image" not in svg


def test_labels_that_find_no_room_are_thinned_with_a_warning(tmp_path):
    table = pd.DataFrame(np.eye(60)).add_prefix("factor ")
    with pytest.warns(bifax.BifaxWarning, match="no room for all its labels"):
        bifax.plot.save(heatmap(table, None, "", "loading"), tmp_path / "figure.svg", 60)
    assert 5 < (tmp_path / "figure.svg").read_text("utf-8").count(">factor ") < 30


@pytest.mark.parametrize(
    "name, options, message",
    [("a.png", {}, "must end in"), ("a.pdf", {"width": 3.5}, "in millimetres"), ("a.pdf", {"width": "wide"}, "single")],
)
def test_bad_arguments_are_refused(tmp_path, name, options, message):
    with pytest.raises(bifax.InputError, match=message):
        bifax.plot.save(pyplot.figure(), tmp_path / name, **options)
