import csv
import os
import shutil
import subprocess
from html.parser import HTMLParser

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from sbi_dmri import InputError, Protocol, simulate
from sbi_dmri.cli.main import main
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.tables.labels import read_names
from sbi_dmri.plots.maps import Slice

NAMES = {1: "<script>document.title='run'</script>", 2: "=1+1", 9: "Thalamus é"}
FILE = "=<script>dwi"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    phantom = simulate(Protocol.named("demo"), "standard", snr=50, phantom=True)
    grid = Grid.plain((56, 68, 1))
    signal = phantom.signal.copy()
    labels = np.zeros(grid.shape, np.int16)
    labels[20:30, 10:20], labels[30:40, 10:20], labels[0, 0] = 1, 2, 9
    signal[30:40, 10:20, :, 6:26] *= 0.5
    write_image(folder / f"{FILE}.nii.gz", signal, grid)
    write_protocol(phantom.protocol, folder / FILE)
    write_image(folder / "atlas.nii.gz", labels, grid)
    (folder / "atlas.tsv").write_text("index\tname\n" + "".join(f"{k}\t{v}\n" for k, v in NAMES.items()), "utf-8")
    options = ["--model", "standard", "--maps", "stable", "--labels", folder / "atlas.nii.gz", "--out", folder / "out"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sbi_dmri.regions.posterior._MOST_CHAINS", 16)  # their precision is not tested here
        assert main(["fit", str(folder / f"{FILE}.nii.gz"), *map(str, options)]) == 0
    return folder / "out"


def test_regions(out):
    assert (out / "report.html").is_file()
    with (out / "regions.tsv").open(encoding="utf-8") as file:
        rows = {row["label"]: row for row in csv.DictReader(file, delimiter="\t") if row["parameter"] == "f"}
    assert [row["region"] for row in rows.values()] == [NAMES[1], "'=1+1", NAMES[9]]
    for column, name, measure in (
        ("mean", "f", np.mean),
        ("std_between_voxels", "f", np.std),
        ("stable", "posterior/f_stable", np.mean),
    ):
        assert float(rows["1"][column]) == pytest.approx(
            measure(nib.load(out / f"{name}.nii.gz").get_fdata()[20:30, 10:20]), rel=1e-4
        )
    assert float(rows["1"]["misfit"]) < 0.1 < 0.9 < float(rows["2"]["misfit"])
    assert (rows["9"]["voxels_used"], rows["9"]["mean"]) == ("0", "n/a")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_in_a_browser_names_stay_text_and_the_pictures_show(out, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    browser = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        browser.append("--no-sandbox")
    alone = shutil.copy(out / "report.html", tmp_path / "report.html").as_uri()
    outputs = ["--dump-dom", f"--screenshot={tmp_path / 'page.png'}", "--window-size=1100,4000"]
    page = Page(
        subprocess.run([*browser, *outputs, alone], capture_output=True, text=True, timeout=120, check=True).stdout
    )
    assert page.tags.count("script") == 2  # the viewer and its data
    assert all(name in page.text for name in (FILE, *NAMES.values()))
    assert len(page.links) >= 9 and all(link.startswith("data:image/png") for link in page.links)
    order = [page.text.index(part) for part in ("The model explains", "Protocol", "Maps", "Misfit: voxel", "Novikov")]
    assert order == sorted(order)
    pixels = imread(tmp_path / "page.png")[..., :3]
    assert np.mean(np.abs(pixels - [0.15, 0.5, 0.55]).max(2) < 0.12) > 0.005  # the middle of the maps' colours


@pytest.mark.parametrize("axes", ["RAS", "LAS", "LPS", "ASL", "PIR"])
def test_slices_have_the_subjects_left_on_the_left_however_they_are_stored(axes):
    volume = np.zeros((6, 8, 4))
    volume[0, -1] = 1  # left and anterior
    turn = nib.orientations.ornt_transform(*(nib.orientations.axcodes2ornt(codes) for codes in ("RAS", axes)))
    image = nib.Nifti1Image(volume, np.eye(4)).as_reoriented(turn)
    np.testing.assert_array_equal(Slice(np.ones(image.shape, bool), image.affine)(image.get_fdata()), volume[..., 0])


@given(
    st.dictionaries(
        st.integers(0, 20_000), st.from_regex(r"[A-Zé][a-z\-]{1,8}( [a-z]{1,5})?", fullmatch=True), min_size=1
    ),
    st.sampled_from(
        [("index\tname", "{0}\t{1}"), ("name,index,x", "{1},{0},1"), ("# LUT", "{0}  {1}  9 9 9 0"), ("", "{0};{1}")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_region_names_read_the_same_however_they_are_written(tmp_path_factory, names, layout, encoding):
    path = tmp_path_factory.getbasetemp() / "names.txt"
    path.write_text("\r\n".join([layout[0], *(layout[1].format(*pair) for pair in names.items())]), encoding)
    assert read_names(path) == names


@pytest.mark.parametrize("content", [b"1 a\n1 b", b"1 a\nb 2", b"names", b"1 caf\x81"])
def test_unclear_region_names_are_refused(tmp_path, content):
    (tmp_path / "names.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"names\.txt"):
        read_names(tmp_path / "names.txt")
