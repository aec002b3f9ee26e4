"""The blend as a module."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.training._blend._charts import Chart
from torchriem.training._blend._gram import Pairs
from torchriem.training._config import BlendConfig, Member

# Each has a row of kernel values, which for small matrices is far larger than itself.
SAMPLES_AT_A_TIME = 2048


class Heads(nn.Module):
    """The members that share a chart. Gives their scores (members, N, outputs)."""

    landmarks: Tensor

    def __init__(self, chart: Chart, members: Sequence[Member], count: int, outputs: int) -> None:
        super().__init__()
        self.chart, self.members = chart, list(members)
        self.register_buffer("landmarks", chart.centre.new_zeros(count, chart.width))
        self.coefficients = nn.Parameter(chart.centre.new_zeros(len(members), count, outputs))

    def extra_repr(self) -> str:
        return "\n".join(
            f"{member.share:.0%} {member.kernel}, penalty {member.penalty:g}"
            for member in self.members
        )

    def by_kernel(self) -> dict[str, list[int]]:
        kernels = [member.kernel for member in self.members]
        return {name: [k for k, own in enumerate(kernels) if own == name] for name in kernels}

    def forward(self, x: Tensor) -> Tensor:
        pairs, scores = Pairs(self.chart(x), self.landmarks), dict[int, Tensor]()
        for kernel, places in self.by_kernel().items():
            gram = pairs.gram(kernel)
            scores |= {k: gram @ self.coefficients[k] for k in places}
        return torch.stack([scores[k] for k in sorted(scores)])


class Blend(nn.Module):
    """Gives the members' mean score or, if they classify, the log of their mean probability."""

    offset: Tensor

    def __init__(
        self, config: BlendConfig, shape: tuple[int, ...], outputs: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.sharpness = config.sharpness
        self.heads = nn.ModuleList(
            Heads(
                Chart(name, shape, dtype),
                [member for member in config.members if member.chart == name],
                config.landmarks,
                outputs,
            )
            for name in dict.fromkeys(member.chart for member in config.members)
        )
        self.register_buffer("offset", torch.zeros(outputs, dtype=dtype.to_real(), device="cpu"))

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if not torch.compiler.is_compiling() and len(x) > SAMPLES_AT_A_TIME:
            return torch.cat([self.forward(part) for part in x.split(SAMPLES_AT_A_TIME)])
        members = [member for heads in self.heads for member in heads.members]  # type: ignore[union-attr]
        scores = torch.cat([heads(x) for heads in self.heads]) + self.offset
        shares = scores.new_tensor([member.share for member in members]).view(-1, 1, 1)
        if self.sharpness is None:
            return (shares * scores).sum(0) / shares.sum()
        gains = scores.new_tensor([member.gain for member in members]).view(-1, 1, 1)
        return (self.sharpness * mixed_logits(gains * scores, shares)).log_softmax(1)


def mixed_logits(logits: Tensor, shares: Tensor) -> Tensor:
    return (logits.log_softmax(-1) + shares.log()).logsumexp(0)
