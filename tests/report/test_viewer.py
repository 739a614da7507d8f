"""What a browser shows, against the arrays."""

import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from matplotlib import colormaps

from sbi_dmri.io.images.grid import Grid
from sbi_dmri.report import fit_page
from sbi_dmri.report.viewer import viewer_data
from sbi_dmri.results.result import Result
from sbi_dmri.scan.placement import Placement
from sbi_dmri.simulators.prior import Parameter

TITLE = "</script><script>document.title='run'</script><!-- viewer -->"
# Stored as posterior, superior, left; and a little oblique.
AFFINE = np.array([[0, 0.1, -3, 20], [-2, 0, 0, 10], [0, 2, 0.2, -5], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def page(brain, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    fit_page.write_report(path, brain, Grid.plain(brain.status.shape, AFFINE), TITLE)
    return path


@pytest.fixture
def show(browser, tmp_path, monkeypatch):
    """Opens a report without its slow pictures."""
    monkeypatch.setattr(fit_page, "_examples", lambda *_: [])
    monkeypatch.setattr(fit_page, "_slice_figures", lambda *_: {})

    def show(fitted, grid):
        fit_page.write_report(tmp_path / "report.html", fitted, grid, "scan")
        browser.open(tmp_path / "report.html")

    return show


def canvas(plane):
    return f"#planes figure:nth-child({plane}) canvas"


def voxel_shown(browser):
    return tuple(map(int, re.findall(r"\d+", browser.each("#voxel")[0])))


def point_at(browser, plane, column, line, click=False):
    (width,), (height,) = (browser.each(canvas(plane), side) for side in ("width", "height"))
    browser.point(canvas(plane), (column + 0.5) / width, (line + 0.5) / height, click)
    return voxel_shown(browser)


def pixel(browser, plane, column, line):
    return browser.each(canvas(plane), f"getContext('2d').getImageData({column}, {line}, 1, 1).data.join()")[0]


def is_misfit(fitted, voxel):
    return bool(Result(fitted).misfit[voxel])


def check_readout(browser, fitted, voxel, tolerance=0.003):
    """`tolerance` is a share of each parameter's prior."""
    cells = np.reshape(browser.each("#values td"), (-1, 4))
    for p, (label, value, interval, flags) in zip(fitted.model.reported, cells, strict=False):
        exact = {key: fitted.image(p.name, key)[voxel] for key in ("mean", "q05", "q95", "degenerate", "information")}
        (low, high), slack = map(float, interval.split(" to ")), tolerance * (p.high - p.low)
        assert label.split()[0] == p.name and float(value) == pytest.approx(exact["mean"], abs=slack)
        assert -1e-6 <= exact["q05"] - low <= 2 * slack and -1e-6 <= high - exact["q95"] <= 2 * slack and low >= 0
        assert ("degenerate" in flags, "prior" in flags) == (exact["degenerate"] == 1, exact["information"] < 0.3)
    assert ("Misfit" in browser.each("#flag")[0]) == is_misfit(fitted, voxel)


def test_the_pointer_reads_the_arrays_and_the_sides_follow_the_affine(browser, page, brain):
    browser.open(page)
    assert [text.split(",")[0] for text in browser.each("#planes figcaption")] == ["Axial", "Coronal", "Sagittal"]
    towards = dict(zip("RASLPI", [*np.eye(3), *-np.eye(3)], strict=True))
    for plane in (1, 2, 3):
        _, right, _, top = browser.each(f"#planes figure:nth-child({plane}) .side")
        assert right + top == ("RA", "RS", "AS")[plane - 1]
        voxels = []
        for place in ((1, 2), (2, 2), (1, 1)):
            voxels.append(point_at(browser, plane, *place))
            check_readout(browser, brain, voxels[-1])
        start, *ends = nib.affines.apply_affine(AFFINE, voxels)
        for end, side in zip(ends, (right, top), strict=True):
            assert (end - start) @ towards[side] > 0.99 * np.linalg.norm(end - start)
        np.testing.assert_allclose(np.array(re.findall(r"-?[\d.]+", browser.each("#position")[0]), float), ends[1])


def test_sliders_clicks_and_flags(browser, page, brain):
    browser.open(page)
    # Sagittal: the slider runs from left (k = 4) to right, columns from i = 13, and lines from j = 16.
    slider = "#planes figure:nth-child(3) input"
    browser.press(slider, "Home", "ArrowRight")
    assert point_at(browser, 3, 0, 0) == (13, 16, 3)
    browser.press(slider, "ArrowRight")
    assert point_at(browser, 3, 10, 12) == (3, 4, 2) and "NaN or infinity" in browser.each("#flag")[0]
    assert point_at(browser, 3, 8, 11) == (5, 5, 2) and browser.each("#flag") == ["Outside the mask."]
    assert not any(browser.each("#values td:nth-child(2)"))
    assert point_at(browser, 3, 5, 10, click=True) == (8, 6, 2) and is_misfit(brain, (8, 6, 2))
    check_readout(browser, brain, (8, 6, 2))
    assert browser.each("#planes figcaption") == ["Axial, j = 6", "Coronal, i = 8", "Sagittal, k = 2"]
    assert pixel(browser, 3, 5, 10) == "213,94,0,255"
    browser.point("#misfit", click=True)
    assert pixel(browser, 3, 5, 10) != "213,94,0,255"


def test_the_colours_are_those_of_the_chosen_map_and_its_bar(browser, page, brain):
    browser.open(page)
    browser.point("#misfit", click=True)
    browser.press("#map", "ArrowDown")
    assert browser.each(".chosen td")[0].startswith("D_a")
    for scale, image in (
        ("viridis", brain.image("D_a")),
        ("magma", brain.image("D_a", "q95") - brain.image("D_a", "q05")),
    ):
        low, high = (float(browser.each(end)[0].split()[0]) for end in ("#low", "#high"))
        for column in range(8):
            value = image[point_at(browser, 3, column, 3)]
            colour = np.array(pixel(browser, 3, column, 3).split(","), int)
            np.testing.assert_allclose(colour, colormaps[scale]((value - low) / (high - low), bytes=True), atol=12)
        browser.press("#statistic", "ArrowDown")


def test_text_stays_text_and_nothing_is_fetched(browser, page):
    browser.open(page)
    assert browser.each("h1") == [f"standard: {TITLE}"] == [browser.value("document.title")]
    assert browser.each("script", "id") == ["viewer-data", ""] and browser.each("#no-viewer", "hidden") == [True]
    asked = [event["request"]["url"] for event in browser.heard("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [page.as_uri()]


def test_it_can_be_read_without_scripts(browser, page):
    browser.open(page, scripts=False)
    text = browser.each("body")[0]
    assert all(part in text for part in ("In white matter", "--learn-prior", "needs scripts", "Misfit in every slice"))
    assert "Point at a voxel" not in text and min(browser.each("img", "naturalWidth")) > 300


def reshaped(fitted, shape):
    """The same voxels, in C order, on another grid."""
    return replace(fitted, placement=Placement(fitted.scan, shape))


def test_a_slice_has_one_plane_and_no_sides_unless_its_header_has(browser, show, brain):
    fitted, grid = reshaped(brain, (14, 1, 85)), Grid.plain((14, 1, 85))
    show(fitted, grid)
    assert browser.each("#planes figcaption") == ["Coronal, j = 0"] and browser.each("#planes input", "hidden") == [1]
    grid.header["qform_code"] = grid.header["sform_code"] = 0
    show(fitted, grid)
    assert not any(browser.each(".side")) and "which side is left" in browser.each("#viewer")[0]
    assert point_at(browser, 1, 2, 4) == (3, 0, 80) and browser.each("#position") == [""]
    check_readout(browser, fitted, (3, 0, 80))


def test_a_table_of_voxels_is_set_out_in_lines(browser, show, brain):
    fitted = reshaped(brain, (brain.status.size, 1, 1))
    show(fitted, Grid.plain(fitted.status.shape))
    (first,), (second,) = point_at(browser, 1, 3, 4), point_at(browser, 1, 4, 4)
    assert second == first + 1 and not any(browser.each(".side"))
    check_readout(browser, fitted, (second, 0, 0))


def test_with_little_room_voxels_are_thinned_and_the_page_says_so(browser, show, brain, monkeypatch):
    monkeypatch.setattr(fit_page, "MOST_BYTES", 4 * 6000)
    show(brain, Grid.plain(brain.status.shape))
    assert "one voxel in 2" in browser.each("#thinned")[0]
    assert [point_at(browser, 2, x, y) for x, y in ((1, 0), (2, 1))] == [(3, 8, 4), (5, 8, 3)]
    check_readout(browser, brain, (5, 8, 3), tolerance=0.05)


def test_a_logarithmic_map_keeps_its_small_values_and_an_absent_one_says_so(browser, show, brain, monkeypatch):
    model = brain.model
    monkeypatch.setitem(vars(model), "reported", [Parameter("f", 1, 150, "ms", scale="log"), *model.reported[1:]])
    statistics = {key: 150**x if key in ("mean", "q05", "q95") else x for key, x in brain.statistics["f"].items()}
    absent = {key: np.full_like(x, np.nan) for key, x in statistics.items()}
    fitted = replace(brain, statistics=brain.statistics | {"f": statistics, "D_a": absent})
    show(fitted, Grid.plain(brain.status.shape))
    for column in range(6):
        voxel, cells = point_at(browser, 1, column, 1), browser.each("#values td")
        exact = [fitted.image("f", key)[voxel] for key in ("mean", "q05", "q95")]
        shown = [float(x) for x in (cells[1], *cells[2].split(" to "))]
        np.testing.assert_allclose(shown, exact, rtol=0.02)
        assert shown[1] <= exact[1] * (1 + 1e-6) and shown[2] >= exact[2] * (1 - 1e-6) and cells[5] == "absent"


def test_six_maps_of_pure_noise_and_of_hcp_size_keep_every_voxel(brain):
    shape, rng = (145, 174, 145), np.random.default_rng(1)
    mask = sum(x**2 for x in np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)) < 0.543
    rows = rng.integers(len(brain.misfit_scores), size=mask.sum())
    places = np.flatnonzero(brain.scan.usable)[rows]
    scan = brain.scan.having(mask=mask, status=brain.scan.status[places], s0=brain.scan.s0[places], outliers=None)
    keys = ("mean", "q05", "q95", "degenerate", "information")
    fitted = replace(
        brain,
        scan=scan,
        placement=Placement(scan, shape),
        misfit_scores=brain.misfit_scores[rows],
        statistics={name: {key: maps[key][rows] for key in keys} for name, maps in brain.statistics.items()},
    )
    data = viewer_data(fitted, Grid.plain(shape), 12_000_000)
    assert len(rows) > 750_000 and data["strides"] == [1, 1, 1] and len(json.dumps(data)) < 12_050_000
