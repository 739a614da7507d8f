import nibabel as nib
import numpy as np
import pytest
import torch

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.rtop_exchange import RtopExchange
from sbi_dmri.summaries.rtop_lemonade import RtopLemonade

TIMING = {"small_delta": 12.9, "big_delta": 21.8}


def shells(bvals, directions=30, **tables):
    axes = np.tile(spread_directions(directions), (len(bvals), 1)) if directions else None
    return Protocol(np.repeat(bvals, directions or 1), axes, **(TIMING | tables))


def simulate(name, protocol, n=200):
    options = {"pulses": "short"} if name in ("nexi", "sandix") else None
    model = built_in(name)(protocol, options=options)
    tissue = {key: x.double() for key, x in model.draw(n, torch.Generator().manual_seed(1)).items()}
    return model, tissue, model.signal(tissue)


def errors(summary, name, snr=None):
    """The median error of each feature, as a share of its interquartile range over the prior."""
    model, tissue, signal = simulate(name, summary.protocol)
    if snr:
        signal = Noise().apply(signal, signal.new_tensor(1 / snr), torch.Generator().manual_seed(2))
    exact = summary.closed_form(model, tissue)
    spread = exact.quantile(0.75, 0) - exact.quantile(0.25, 0)
    return ((summary(signal) - exact).abs().median(0).values / spread).numpy()


@pytest.mark.parametrize("name", ["sandi", "sandi_radius"])
def test_lemonade_converges(name):
    dense = shells([0, *np.geomspace(100, 30000, 16)], 64)
    np.testing.assert_array_less(errors(RtopLemonade(dense, design_snr=2e4), name), 0.005)


@pytest.mark.parametrize("name", ["sandix", "nexi"])
def test_exchange_converges(name):
    dense = shells([0, *np.geomspace(100, 60000, 40)], None)
    found = errors(RtopExchange(dense, design_snr=5e6, start=12), name)
    np.testing.assert_array_less(found, [0.001, 0.001, 0.01, 0.001, 0.12])


@pytest.mark.parametrize(("name", "lack"), [("ideal", ""), ("hcp_mgh", "the moments"), ("hcp_1200", "RTOP")])
def test_lemonade_on_the_published_protocols(name, lack):
    summary = RtopLemonade(Protocol.named(name))
    np.testing.assert_array_less(errors(summary, "sandi"), 0.08)
    np.testing.assert_array_less(errors(summary, "sandi", snr=50), 0.35)
    interpolated = [note for note in summary.notes if "interpolated" in note]
    assert [f"direct fit of {lack};" in note for note in interpolated] == [True] * bool(lack)


@pytest.mark.parametrize(("summary", "name"), [(RtopExchange, "sandix"), (RtopLemonade, "sandi")])
def test_each_diffusion_time_has_its_own_features(summary, name):
    summary = summary(Protocol.named("multi_delta"))
    assert summary.names == [f"{feature}_t{i}" for i in (1, 2, 3) for feature in summary.features]
    np.testing.assert_array_less(errors(summary, name).reshape(3, -1)[:, 0], 0.04)


def test_jittered_and_weighted_b0_volumes_enter_at_their_own_b():
    nominal = Protocol.named("hcp_mgh")
    # As on scanners, b depends on the direction, which would pass for anisotropy.
    bvals = np.maximum(nominal.bvals, 50) * (1 + 0.05 * (nominal.bvecs[:, 0] ** 2 - 1 / 3)).round(2)
    jittered = Protocol(bvals, nominal.bvecs, bshape=nominal.bshape, **TIMING)
    expected = RtopLemonade(nominal)(simulate("sandi", nominal)[2])
    signal = simulate("sandi", jittered)[2]
    signal = signal / signal[:, np.flatnonzero(jittered.is_b0)].mean(1, keepdim=True)
    aware, unaware = ((RtopLemonade(p)(signal) - expected).abs().mean(0) for p in (jittered, nominal))
    assert (aware < 0.05 * expected.std(0)).all()
    assert (aware[:4] < unaware[:4] / 2).all()


@pytest.mark.parametrize("free_water", [2.0, 3.0])
def test_the_exchange_slice(shared, free_water):
    folder = shared / "exchange_slice"
    timing = {name: np.loadtxt(folder / f"{name}.txt") for name in TIMING}
    protocol = Protocol(np.loadtxt(folder / "dwi.bval"), **timing)
    cortex = nib.load(folder / "dwi.nii.gz").get_fdata()[19:23, 40:60].reshape(-1, len(protocol))
    summary = RtopExchange(protocol, free_water)
    features = summary(torch.tensor(cortex / cortex[:, :1])).unflatten(1, (4, 5)).median(0).values
    # The initial slope is steeper than that to the first shell, but not by much.
    chord = np.median(-np.log(cortex[:, 1] / cortex[:, 0])) / protocol.b[1]
    assert chord < features[0, 0] * free_water / 3 < 1.4 * chord
    assert ((features[:, 1] > 0.3) & (features[:, 1] < 1.2)).all()
    assert errors(RtopExchange(protocol), "sandix")[::5].max() < 0.05


@pytest.mark.parametrize(
    ("summary", "protocol", "reason"),
    [
        (RtopLemonade, Protocol.named("coelho_sde"), "pulse timings"),
        (RtopLemonade, shells([0, 1000, 3000]), "3 shells"),
        (RtopLemonade, shells([0, 500, 1000, 2500]), "at or above b = 2700"),
        (RtopLemonade, shells([0, 3000, 5000, 10000]), "at or below b = 1600"),
        (RtopLemonade, shells([1000, 3000, 5000]), "b = 0 volume"),
        (RtopLemonade, shells([0, 1000, 3000, 5000], None), "direction averages"),
        (RtopLemonade, shells([0, 1000, 3000, 5000], bshape=-0.5), "linear encoding"),
        (RtopExchange, shells([0, 1000, 3000, 5000], 6), "well-spread directions"),
        (RtopExchange, Protocol.named("hcp_1200"), "at or above b = 4000"),
        (RtopExchange, shells([0, 1000, 3000, 5000, 5000], None, big_delta=[20] * 4 + [40]), "12.9/40 ms"),
    ],
)
def test_refusals(summary, protocol, reason):
    with pytest.raises(InputError, match=reason):
        summary(protocol)


def test_thresholds_follow_the_free_water():
    with pytest.raises(InputError, match="at or above b = 4050"):
        RtopLemonade(Protocol.named("hcp_1200"), free_water=2)
