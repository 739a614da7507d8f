import shutil

import numpy as np
import pytest
import torch

from sbi_dmri import InputError, Protocol, fit, load_posterior, simulate, train
from sbi_dmri.flows import checkpoint
from sbi_dmri.posteriors import shipped
from tests.shortcuts import cut_training_short


def test_a_loaded_posterior_gives_the_same_maps(tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    protocol = Protocol.named("multi_delta")
    settings = {"prior": {"D_e": (0.5, 1), "f_s": 0.2}, "free_water_diffusivity": 2}
    posterior = train(protocol, "sandi", steps=5, out=tmp_path, progress=False, **settings)
    signal = simulate(protocol, "sandi", 10, snr=50, **settings).signal
    before, after = (fit(signal, protocol, posterior=p) for p in (posterior, tmp_path))
    assert after.parameters == ["f_n", "f_e", "D_n", "D_e", "C_s", "r_s", "p2"]
    assert after.record["calibration"] == posterior.calibration != []
    for name in before.parameters:
        np.testing.assert_array_equal(before[name], after[name])
        np.testing.assert_array_equal(before.samples(3)[name], after.samples(3)[name])


@pytest.fixture
def copy(tmp_path):
    return shutil.copy(shipped.folder("standard") / checkpoint.FILE_NAME, tmp_path / "copy.safetensors")


@pytest.mark.parametrize("kept", [0, 7, 500, -100])
def test_a_truncated_checkpoint_is_refused(copy, kept):
    copy.write_bytes(copy.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"copy\.safetensors: this is no whole"):
        load_posterior(copy)


def test_a_pickle_is_not_opened(tmp_path):
    torch.save({"weights": torch.zeros(2)}, tmp_path / "old.pt")
    with pytest.raises(InputError, match="no whole"):
        load_posterior(tmp_path / "old.pt")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda header, _: header.update(format_version=99), "later release"),
        (lambda header, _: header["model"].update(name="os.system"), "no model named"),
        (lambda header, _: header["flow"].update(width=10**9), "flow.width"),
        (lambda header, _: header["parameters"][0].update(high=0.5), "has changed"),
        (lambda header, _: header.pop("noise"), "no whole"),
        (lambda _, tensors: tensors["head.bias"].fill_(np.nan), "not finite"),
    ],
)
def test_an_altered_checkpoint_is_refused(copy, edit, cause):
    tensors, header = checkpoint.read_tensors(copy)
    edit(header, tensors)
    checkpoint.write_tensors(copy, tensors, header)
    with pytest.raises(InputError, match=cause):
        load_posterior(copy)
