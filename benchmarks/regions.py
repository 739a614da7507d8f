"""Region posteriors and learned priors, beside the plain means of the default maps."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import sbi_dmri
from benchmarks.common import run_parts, save_figure, timed
from benchmarks.departures import dispersed
from sbi_dmri import Protocol
from support.data import DATA, scan
from support.fitting import fit, rician, scores
from support.monte_carlo import text_data
from support.phantoms import lesioned_phantom
from support.populations import population

SEED = 7000  # the method was developed on others
RICH = {"standard": "hcp_1200", "noddi": "hcp_1200", "sandi": "hcp_mgh", "nexi": "multi_delta"}
PAIRS = ((1000, 2000), (800, 2200), (1200, 1800), (1200, 3000))


def two_shells():
    tables = Protocol.named("coelho_sde")
    return Protocol(tables.bvals, tables.bvecs, small_delta=12.9, big_delta=21.8)


def column(regions, parameter, name):
    return np.array([row[name] for row in regions if row["parameter"] == parameter])


def judged(regions, truth):
    figures = {}
    for name, values in truth.items():
        low, high, mean, plain = (column(regions, name, x) for x in ("region_q05", "region_q95", "region_mean", "mean"))
        errors = [np.sqrt(np.mean((estimate - values) ** 2)) for estimate in (mean, plain)]
        figures[name] = [100 * np.mean((low <= values) & (values <= high)), *errors, np.mean(high - low)]
    return figures | {"flagged": 100 * column(regions, name, "region_misfit").mean()}


def coverage(model, protocol, counts=((30, 100), (300, 100), (3000, 50)), departures=True, **options):
    """By size: each parameter's coverage, RMSE, the plain mean's RMSE, and the interval's width."""
    figures = {}
    for size, count in counts:
        made = population(model, protocol, [size] * count, 30, SEED + size, departures)
        result = fit(made.signal, protocol, model, sigma=made.sigma, labels=made.labels, repair=False, **options)
        figures[size] = judged(result.regions(), made.truth)
    return figures


def floor():
    """What limits f on HCP's protocol."""
    run = partial(coverage, "standard", Protocol.named("hcp_1200"), ((1000, 60),))
    return {
        "ideal tissue, default": run(departures=False),
        "ideal tissue, --ideal-tissue": run(departures=False, ideal_tissue=True),
    }


def cylinders():
    """Each region is 20 Monte Carlo substrates of similar density, under three dispersions, five times over."""
    signal, protocol = text_data("hexagonal_cylinders")
    fraction, rng = (
        np.loadtxt(DATA / "hexagonal_cylinders" / "truth.tsv", skiprows=1)[:, 0],
        np.random.default_rng(SEED),
    )
    clean, truth = [], []
    for _ in range(60):
        chosen = np.argsort(np.abs(fraction - rng.choice(fraction)) + rng.uniform(0, 0.12, len(fraction)))[:20]
        parts, p2 = zip(
            *(dispersed(signal[chosen], protocol, k) for k in rng.uniform(4, 20) * np.array([0.7, 1, 1.4])), strict=True
        )
        clean.append(np.tile(np.concatenate(parts), (5, 1)))
        truth.append([fraction[chosen].mean(), 2, 2, np.mean(p2)])
    noisy, labels = rician(np.concatenate(clean), 1 / 30, SEED), np.repeat(np.arange(60) + 1, 300)
    regions = fit(noisy, protocol, "standard", sigma=1 / 30, labels=labels, repair=False).regions()
    return judged(regions, dict(zip(("f", "D_a", "D_e_par", "p2"), np.transpose(truth), strict=True)))


def white_matter():
    """The real slice, its mask, its coherent white matter by a fit to all shells, and σ there."""
    brain, mask = scan("brain_slice_15_shells")
    whole = fit(brain.signal, brain.protocol, "noddi", mask=mask)
    inner = ndimage.binary_erosion(mask[..., 0], iterations=4)[..., None]
    white = inner & (whole["odi"] < 0.3) & (whole["fwf"] < 0.25) & (whole["ndi"] > 0.4)
    return brain, mask, white, float(np.median(whole.sigma[white]))


def shells_of(brain, shells):
    kept = brain.protocol.is_b0 | np.isin(brain.protocol.bvals.round(-2), shells)
    return brain.signal[..., kept], brain.protocol.take(kept)


def real_slice():
    """Each parameter's region mean, its interval, and the plain mean."""
    brain, mask, white, sigma = white_matter()
    scans = {str(pair): shells_of(brain, pair) for pair in PAIRS}
    signal, protocol = scans[str(PAIRS[0])]
    scans["doubled noise"] = rician(signal, np.sqrt(3) * sigma, SEED), protocol
    return {
        model: {
            name: {
                row["parameter"]: [row[x] for x in ("region_mean", "region_q05", "region_q95", "mean")]
                for row in fit(*each, model, mask=mask, labels=white).regions()
            }
            for name, each in scans.items()
        }
        for model in ("noddi", "standard")
    }


def learned(protocol, departures=True, **options):
    """Means over 12 phantoms, since the voxels of one class err together."""
    runs = {False: [], True: []}
    for seed in range(SEED, SEED + 12):
        signal, mask, truth, white, lesion = lesioned_phantom(protocol, seed, departures)
        for learn, rows in runs.items():
            result = fit(signal, protocol, "standard", mask=mask, sigma=1 / 30, learn_prior=learn, **options)
            contrast = [x[lesion].mean() - x[white].mean() for x in (result["f"], truth["f"])]
            covered = [each["coverage_90"] for each in scores(result, truth).values()]
            rows.append([np.mean((result["f"] - truth["f"])[white] ** 2), contrast[0] / contrast[1], *covered])
    means = {"learned" if learn else "default": np.mean(rows, 0) for learn, rows in runs.items()}
    return {name: {"rmse of f": x[0] ** 0.5, "contrast kept": x[1], "coverage": x[2:]} for name, x in means.items()}


def halves():
    """The RMS difference between maps from alternate shells of the real slice, and their correlation."""
    brain, mask, white, _ = white_matter()
    inner, figures = ndimage.binary_erosion(mask[..., 0], iterations=4)[..., None], {}
    scans = [shells_of(brain, np.arange(first, 3001, 400)) for first in (200, 400)]
    figure = Figure(figsize=(11, 8.4), layout="constrained")
    panels = iter(figure.subplots(3, 4))
    for model, shown in (("standard", {"f": 0.7, "D_e_perp": 1.2}), ("noddi", {"ndi": 0.9})):
        fits = {learn: [fit(*each, model, mask=mask, learn_prior=learn) for each in scans] for learn in (False, True)}
        for name in fits[True][0].parameters:
            for where, voxels in (("brain", inner), ("white matter", white)):
                pairs = [np.array([result[name][voxels] for result in pair]) for pair in fits.values()]
                pairs = [x[:, np.isfinite(x).all(0)] for x in pairs]
                figures.setdefault(f"{model}, {where}", {})[name] = [
                    *(np.sqrt(np.mean(np.diff(x, axis=0) ** 2)) for x in pairs),
                    *(np.corrcoef(x)[0, 1] for x in pairs),
                ]
        for (name, highest), row in zip(shown.items(), panels, strict=False):
            for panel, (learn, half) in zip(row, np.ndindex(2, 2), strict=True):
                image = panel.imshow(
                    fits[bool(learn)][half][name][12:84, 5:92, 0].T, vmin=0, vmax=highest, origin="lower"
                )
                panel.set(title=f"{name}, {'learned' if learn else 'default'}, half {half + 1}", xticks=[], yticks=[])
            figure.colorbar(image, ax=row)
    save_figure(figure, "learned_prior")
    return figures


def freed():
    """d_par as the scan tells it, where it is truly 1.3 or 2.1."""
    protocol, figures = Protocol.named("hcp_1200"), {}
    for d_par in (1.3, 2.1):
        made = sbi_dmri.simulate(protocol, "noddi", snr=30, phantom=True, prior={"d_par": d_par}, seed=SEED)
        result = fit(made.signal, protocol, "noddi", mask=made.mask, prior={"d_par": (1, 2.5)}, learn_prior=True)
        figures[d_par] = next(finding.figures for finding in result.findings if finding.code == "learned_parameter")
    return figures


def cost():
    """Seconds for 300,000 voxels: the plain fit, what 100 regions add, and a fit with a learned prior."""
    figures = {}
    for model, name in RICH.items():
        protocol = Protocol.named(name)
        made = population(model, protocol, [300] * 100, 30, SEED)
        signal, sigma, labels = np.tile(made.signal, (10, 1)), np.tile(made.sigma, 10), np.tile(made.labels, 10)
        run = partial(fit, signal, protocol, model, sigma=sigma)
        result, plain = timed(run)
        figures[model] = {"plain": plain, "regions": timed(partial(result.regions, labels))[1]}
        figures[model]["learned"] = timed(partial(run, learn_prior=True))[1]
    return figures


if __name__ == "__main__":
    hcp = Protocol.named("hcp_1200")
    parts = {f"{model}_rich": partial(coverage, model, Protocol.named(name)) for model, name in RICH.items()}
    parts |= {f"{model}_two": partial(coverage, model, two_shells()) for model in RICH}
    parts |= {"learned_hcp": partial(learned, hcp), "learned_two": partial(learned, two_shells())}
    parts |= {"learned_ideal": partial(learned, hcp, False, ideal_tissue=True)}
    run_parts(parts | {part.__name__: part for part in (floor, cylinders, real_slice, halves, freed, cost)})
