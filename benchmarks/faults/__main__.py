"""`python -m benchmarks.faults [PART…]`: what the repairs find, what they leave, and what they cost."""

import tracemalloc

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import sbi_dmri
from benchmarks.common import best_of, run_parts
from benchmarks.faults.gains import smallest_found
from sbi_dmri.io.images.opening import read_mask
from sbi_dmri.scan import stages
from sbi_dmri.scan.scan import Settings
from support.data import DATA, scan
from support.faults import sound_scan
from support.fitting import fit, rician
from support.protocols import TWO_SERIES, in_blocks

MODELS = {"noddi": ("ndi", "odi", "fwf"), "standard": ("f", "f_w", "p2")}


def repairs(signal, protocol, mask=None):
    return [finding.code for finding in stages.prepare(signal, protocol, Settings(mask)).findings if finding.repaired]


def smallest_dropout(snr, part, tries=20):
    """The least loss of signal, in one volume at b = 1000 and a `part` of one slice, that 90% of tries find."""
    protocol = in_blocks(TWO_SERIES)
    made = sbi_dmri.simulate(protocol, "noddi", phantom=True)
    for loss in (0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.8):
        hits = 0
        for attempt in range(tries):
            clean = made.signal.copy()
            clean[(*part, 0, 5 + attempt)] *= 1 - loss
            hits += "dropout" in repairs(rician(clean, 1 / snr, attempt), protocol, made.mask)
        if hits >= 0.9 * tries:
            return loss
    return None


def smallest():
    return {
        snr: {
            "step": smallest_found("gain_step", snr),
            "drift": smallest_found("drift", snr),
            "slice": smallest_dropout(snr, np.s_[:, :]),
            "8×8 voxels": smallest_dropout(snr, np.s_[10:18, 30:38]),
        }
        for snr in (15, 40)
    }


def no_harm():
    """The scans that are repaired, with how far that moves NODDI's means; and those that get any other warning."""
    repaired, warned = {}, {}
    for seed in range(100, 200):
        signal, protocol, mask, description = sound_scan(seed)
        findings = stages.prepare(signal, protocol, Settings(mask)).findings
        if codes := [finding.code for finding in findings if finding.repaired]:
            on, off = (fit(signal, protocol, "noddi", mask=mask, repair=repair) for repair in (True, False))
            shift = max(abs(np.nanmean((on[name] - off[name])[mask])) for name in on.parameters)
            repaired[seed] = [description, codes, shift]
        elif codes := [finding.code for finding in findings if finding.severity == "warning"]:
            warned[seed] = [description, codes]
    return {"repaired": repaired, "warned": warned}


def _real(name):
    if name != "mrtrix_crop":
        return scan(name)
    image = sbi_dmri.load_scan(DATA / name / "dwi.mif")
    return image, read_mask(DATA / name / "mask.mif", image._inner.grid)


def _faults(signal, protocol):
    """Each as a signal and a protocol."""
    volumes, (x, y, z) = np.arange(len(protocol)), np.indices(signal.shape[:3])[..., None]
    later = volumes >= (232 if len(protocol) > 400 else 51)  # at the start of a shell, or at a b = 0
    chosen = np.isin(volumes, np.flatnonzero(~protocol.is_b0)[7 :: len(protocol) // 8])
    spiked = signal.copy()
    spiked[(*np.array(signal.shape[:3]) // 2, 30)] = 1e20
    return {
        "step of 10%": (signal * (1 + 0.1 * later), protocol),
        "field of ±15%": (signal * (1 + 0.3 * (y / y.max() - 0.5) * later), protocol),
        "drift of 10%": (signal * np.linspace(1, 0.9, len(protocol)), protocol),
        "slices": (signal * (1 - 0.7 * chosen * (z % 2 == 0)), protocol),
        "half of the image": (signal * (1 - 0.7 * chosen * (x < x.max() / 2)), protocol),
        "flip": (signal, sbi_dmri.Protocol(protocol.bvals, protocol.bvecs * np.where(later[:, None], [-1, 1, 1], 1))),
        "spike": (spiked, protocol),
    }


def planted(name):
    """The largest shift of a white matter mean, of those in `MODELS`: with repairs, and without."""
    image, mask = _real(name)
    low = image.protocol.bvals <= 1250
    table = gradient_table(image.protocol.bvals[low], bvecs=image.protocol.bvecs[low])
    tensor = TensorModel(table).fit(image.signal[..., low], mask)
    white = mask & (tensor.fa > 0.4) & (tensor.md < 1.1e-3)

    def means(signal, protocol, repair=True):
        results = {model: fit(signal, protocol, posterior=model, mask=mask, repair=repair) for model in MODELS}
        return np.array([np.nanmean(results[model][key][white]) for model in MODELS for key in MODELS[model]])

    untouched = means(image.signal, image.protocol)
    figures = {"untouched": repairs(image.signal, image.protocol, mask)}
    for fault, faulty in _faults(image.signal, image.protocol).items():
        shifts = [np.abs(means(*faulty, repair) - untouched).max() for repair in (True, False)]
        figures[fault] = [*shifts, repairs(*faulty, mask)]
    return figures


def cost():
    """Of the checks, on 800,000 voxels of HCP's protocol: as shares of `fit` on arrays, and of the signal."""
    made = sbi_dmri.simulate(sbi_dmri.Protocol.named("hcp_1200"), "standard", phantom=True)
    plane, mask = np.tile(made.signal, (2, 2, 1, 1)), np.tile(made.mask, (2, 2, 80))
    signal = np.concatenate([rician(plane, 1 / 30, seed) for seed in range(80)], 2)
    prepared, seconds, peak = stages.select_voxels(signal, made.protocol, mask), {}, 0
    for stage in stages.STAGES:
        seconds[stage.__name__] = best_of(2, lambda stage=stage, given=prepared: stage(given, Settings()))
        tracemalloc.start()
        prepared = stage(prepared, Settings())
        peak = max(peak, tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    whole = best_of(1, lambda: fit(signal, made.protocol, "standard", mask=mask))
    return {
        "seconds": seconds,
        "fit": whole,
        "share_of_fit": sum(seconds.values()) / whole,
        "peak_over_signal": peak / prepared.signal.raw.nbytes,
    }


if __name__ == "__main__":
    run_parts(
        {
            "smallest": smallest,
            "no_harm": no_harm,
            "brain_slice": lambda: planted("brain_slice_15_shells"),
            "mrtrix_crop": lambda: planted("mrtrix_crop"),
            "cost": cost,
        }
    )
