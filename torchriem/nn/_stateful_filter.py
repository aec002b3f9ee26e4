"""A causal filter for a recording that arrives in chunks."""

import torch
from torch import Tensor

from torchriem._runtime import without_autocast
from torchriem.nn._filter_bank import CausalFilterBank
from torchriem.nn._signals import real_signals
from torchriem.nn._step import Step


class StatefulFilter(Step):
    """A `CausalFilterBank` that remembers its input from one call to the next.

    It takes chunks (..., channels, time) of any length. Its outputs (..., bands, channels, time),
    joined in time, are those of the `bank` for the whole recording. `reset()` starts a new one.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> bank, recording = nn.CausalFilterBank([(8, 12)], sfreq=100), torch.randn(3, 500)
        >>> live = nn.StatefulFilter(bank)
        >>> pieces = [live(chunk) for chunk in recording.split(37, -1)]
        >>> torch.allclose(torch.cat(pieces, -1), bank(recording), atol=1e-4)
        True
    """

    past: Tensor  # the recording's first time point, and then as many of the last as still ring
    is_fitted = True

    def __init__(self, bank: CausalFilterBank) -> None:
        super().__init__("past")
        if not isinstance(bank, CausalFilterBank):
            raise ValueError(
                f"only a CausalFilterBank can filter a live recording, not {type(bank).__name__}"
            )
        self.bank = bank

    def _fit(self, *_: object) -> None:
        self.reset()

    def reset(self) -> None:
        self._store(past=self.past.new_empty(0))

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x, ringing = real_signals(x, "StatefulFilter", span=0), self.bank.responses.shape[-1]
        if self.past.numel() and self.past.shape[:-1] != x.shape[:-1]:
            raise ValueError(
                f"the earlier chunks were {tuple(self.past.shape[:-1])} by time, and this one is "
                f"{tuple(x.shape)}; call reset() to start a new recording"
            )
        if not x.numel():
            return x.new_empty(*x.shape[:-2], len(self.bank.bands), *x.shape[-2:])
        # The bank starts at rest on its first time point, so that one stays in front.
        whole = torch.cat([self.past.to(x) if self.past.numel() else x[..., :1], x], -1)
        self._store(past=torch.cat([whole[..., :1], whole[..., 1:][..., -ringing:]], -1))
        return self.bank(whole)[..., -x.shape[-1] :]
