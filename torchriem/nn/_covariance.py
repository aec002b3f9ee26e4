"""From signals to SPD matrices."""

from torch import Tensor, nn

from torchriem.stats import covariance
from torchriem.stats.internal import check_estimator


class Covariance(nn.Module):
    """`stats.covariance` as a layer: (..., channels, time) to (..., channels, channels).

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> signals = torch.tensor([[1.0, 2.0, 3.0], [2.0, 0.0, 4.0]])
        >>> nn.Covariance()(signals)
        tensor([[1., 1.],
                [1., 4.]])
    """

    shrinkage_target, fixed_trace = "identity", True  # for layers that were pickled without them

    def __init__(
        self,
        estimator: str = "sample",
        *,
        assume_centered: bool = False,
        df: float | None = None,
        shrinkage_target: str = "identity",
        fixed_trace: bool = True,
    ) -> None:
        super().__init__()
        check_estimator(estimator, df, shrinkage_target)
        self.estimator, self.assume_centered = estimator, assume_centered
        self.df, self.shrinkage_target, self.fixed_trace = df, shrinkage_target, fixed_trace

    def extra_repr(self) -> str:
        df = "" if self.df is None else f", df={self.df}"
        target = (
            ""
            if self.shrinkage_target == "identity"
            else f", shrinkage_target={self.shrinkage_target!r}"
        )
        target += ", fixed_trace=False" * (not self.fixed_trace)
        return f"estimator={self.estimator!r}, assume_centered={self.assume_centered}{df}{target}"

    def forward(self, x: Tensor) -> Tensor:
        return covariance(
            x,
            self.estimator,
            assume_centered=self.assume_centered,
            df=self.df,
            shrinkage_target=self.shrinkage_target,
            fixed_trace=self.fixed_trace,
        )
