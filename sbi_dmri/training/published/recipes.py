"""The MAF is fitted first. Maps come from marginal flows, so the loop then teaches those to imitate its draws."""

import logging

import torch
from torch import Tensor

from sbi_dmri.errors import InputError
from sbi_dmri.flows.network import Loss, Targets
from sbi_dmri.flows.normal import probit
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.rtop_lemonade import RtopLemonade
from sbi_dmri.training.loop import Recipe, Truths
from sbi_dmri.training.published import fitting, thesis
from sbi_dmri.training.published.maf import MaskedAutoregressive
from sbi_dmri.training.simulation import Stream, generator

log = logging.getLogger("sbi_dmri")


class PublishedRecipe(Recipe):
    """With the model's own prior and the summary's own closed forms, through `sbi`."""

    def check(self) -> None:
        if self.config.recipe != "published" or not self.posterior.network.config.is_maf or self.posterior.noise.known:
            raise InputError(
                "trainer=published, flow=maf and noise=unknown only work together. Choose recipe=published."
            )

    def prepare(self) -> None:
        super().prepare()
        self._fit_maf()

    def examples(self, n: int, rng: torch.Generator) -> tuple[Truths, Tensor]:
        """Features that are half closed forms and half measured, and one draw of the MAF for each row."""
        tissue, measured = self.simulate(n, rng)
        closed = self._closed_form(tissue).to(measured)
        features = torch.cat([closed[::2], measured[1::2]])
        uniform = torch.rand(n, 1, 2, self.posterior.network.coordinates, generator=rng, device=rng.device)
        return self.posterior.tissues(features, uniform), features

    def loss(self, truths: Truths, features: Tensor) -> Loss:
        return self.posterior.network.loss(features, Targets(self.posterior.prior_targets(truths), joint=None))

    def _closed_form(self, tissue: Tissue) -> Tensor:
        return self.posterior.features.summary.closed_form(self.posterior.model, tissue)

    def _fit_maf(self) -> None:
        model, config = self.posterior.model, self.config
        maf = self.posterior.network.joint
        assert isinstance(maf, MaskedAutoregressive)
        rng = generator(config.seed, Stream.CLOSED_FORM, 0, self.posterior.device)
        tissue = model.draw(config.closed_form_size, rng)
        features = self._closed_form(tissue).float()
        maf.adapt(features)
        log.info("Fitting the MAF to %d closed forms through sbi; this takes many minutes.", len(features))
        fitting.fit_through_sbi(maf, probit(model.to_unit(tissue)[0]), features, config.max_epochs, config.seed)


class ThesisRecipe(PublishedRecipe):
    """With the thesis's prior and its eq. 5.1 as printed."""

    def check(self) -> None:
        super().check()
        model, summary = self.posterior.model, self.posterior.features.summary
        if model.name != "sandi" or not isinstance(summary, RtopLemonade) or len(summary.pulses) > 1:
            raise InputError(
                "The thesis's MAF is for sandi and rtop_lemonade at one diffusion time. Use recipe=published."
            )
        prior = model.prior.parameters
        same_water = model.free_water == FREE_WATER and prior["D_e"].low == prior["D_e"].high == summary.unit
        any_fractions = all((prior[name].low, prior[name].high) == (0, 1) for name in ("f_n", "f_s", "f_e"))
        within_box = all(p.low <= prior[p.name].low < prior[p.name].high <= p.high for p in thesis.AXES[:2])
        if not (same_water and any_fractions and within_box):
            raise InputError(
                "The thesis's MAF knows free water at 3 µm²/ms, D_e = 1, any fractions, and ranges within D_n 1e-5 to "
                "3 and C_s 50 to 2500. Choose recipe=thesis and keep to those, or use recipe=published."
            )

    def _closed_form(self, tissue: Tissue) -> Tensor:
        summary = self.posterior.features.summary
        assert isinstance(summary, RtopLemonade)
        return thesis.statistics(tissue, summary.pulses[0].time)

    def _fit_maf(self) -> None:
        posterior, config = self.posterior, self.config
        maf = posterior.network.joint
        assert isinstance(maf, thesis.ThesisMaf)
        maf.narrow_to(posterior.model.coordinates[2:])
        rng = generator(config.seed, Stream.CLOSED_FORM, 0, torch.device("cpu"))
        box = torch.rand(config.closed_form_size, thesis.DIMENSIONS, generator=rng).to(posterior.device)
        features = self._closed_form(thesis.tissue_at(box))
        maf.adapt(features)
        log.info("Fitting the MAF to %d closed forms; this takes many minutes.", len(box))
        losses = fitting.fit(maf, thesis.z_scored(box), features, config.max_epochs, config.seed)
        log.info("It stopped after %d epochs, with a validation loss of %.2f.", len(losses), min(losses))
        posterior.training["validation_losses"] = [round(loss, 3) for loss in losses]
