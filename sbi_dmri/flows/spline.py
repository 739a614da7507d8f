"""zuko's neural spline flow (Durkan et al. 2019), as a joint flow."""

from torch import Tensor, nn

from sbi_dmri.flows.joint import JointFlow
from sbi_dmri.flows.normal import normal_cdf, normal_log_density, probit


class Spline(JointFlow):
    """It lives on the probit of the cube, which is unbounded, so no draw is invalid."""

    def __init__(self, size: int, width: int, hidden: int) -> None:
        import zuko

        super().__init__()
        self.flow = zuko.flows.NSF(size, width, transforms=3, hidden_features=(hidden, hidden), activation=nn.SiLU)

    def log_prob(self, u: Tensor, context: Tensor) -> Tensor:
        z = probit(u)
        return self.flow(context).log_prob(z) - normal_log_density(z)

    def sample(self, context: Tensor, uniform: Tensor) -> Tensor:
        noise = probit(uniform[:, :, 1])
        for_each_draw = context[:, None].expand(-1, noise.shape[1], -1)
        return normal_cdf(self.flow(for_each_draw).transform.inv(noise))
