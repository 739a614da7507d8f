"""The kind and the level of the noise.

`choice` holds the stages. A σ that is given is checked in `given_sigma`. Otherwise `residuals` estimates it from the
groups of volumes in `sources`, and `pooling` averages it over neighbours. Preprocessing lowers the `scatter` of a
magnitude image, leaves its `floor`, and shows in the `correlation` of neighbours. From those three measurements,
`resampled` and `denoised` recognise the two kinds of it. `denoising` runs MP-PCA on request.
"""

from sbi_dmri.scan.noise.choice import choose_noise, screen_by_snr, settle_sigma, with_estimated_sigma
from sbi_dmri.scan.noise.correlation import measure_sharing
from sbi_dmri.scan.noise.denoising import denoise
from sbi_dmri.scan.noise.residuals import estimate_sigma
from sbi_dmri.scan.noise.scatter import sampled_scatter
from sbi_dmri.scan.noise.sources import residual_sources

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
