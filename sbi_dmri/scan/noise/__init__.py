"""The kind and the level of the noise."""

from sbi_dmri.scan.noise.choice import choose_noise, screen_by_snr, settle_sigma, with_estimated_sigma
from sbi_dmri.scan.noise.correlation import measure_sharing
from sbi_dmri.scan.noise.denoising import denoise
from sbi_dmri.scan.noise.residuals import estimate_sigma, residual_sources
from sbi_dmri.scan.noise.scatter import sampled_scatter

__all__ = [
    "choose_noise",
    "denoise",
    "estimate_sigma",
    "measure_sharing",
    "residual_sources",
    "sampled_scatter",
    "screen_by_snr",
    "settle_sigma",
    "with_estimated_sigma",
]
