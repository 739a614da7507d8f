"""Large images are read and written in parts. Here the parts are small."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from sbi_dmri.io.images import maps, series
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.opening import open_image
from sbi_dmri.scan import placement


@pytest.mark.parametrize("volumes", [1, 16, 17, 70])
def test_an_image_that_is_written_and_read_in_parts_is_the_same(volumes, tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_BLOCK_VOXELS", 7)
    monkeypatch.setattr(maps, "_VALUES_AT_ONCE", 50)
    rng, path = np.random.default_rng(0), tmp_path / "dwi.nii.gz"
    signal, mask = rng.random((5, 6, 4, volumes), np.float32), rng.random((5, 6, 4)) < 0.6
    maps.write_image(path, signal, Grid.plain(mask.shape))
    np.testing.assert_array_equal(nib.load(path).dataobj, signal)
    gathered = series.ImageSeries([open_image(path)], np.ones(volumes, bool)).gather(mask)
    np.testing.assert_array_equal(gathered, signal[mask])


def test_slabs_are_the_map_in_the_files_order(monkeypatch):
    monkeypatch.setattr(placement, "_SLAB", 13)
    status = np.random.default_rng(0).integers(0, 4, (5, 6, 4), np.uint8)
    placed = placement.Placement(SimpleNamespace(mask=status > 0, status=status[status > 0]), status.shape)
    values, expected = np.arange(1.0, 1 + (status == 1).sum()), np.where(status > 1, np.nan, 0)
    expected[status == 1] = values
    np.testing.assert_array_equal(np.concatenate(list(placed.slabs(values))), expected.ravel("F"))
