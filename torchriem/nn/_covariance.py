"""From signals to SPD matrices."""

from torch import Tensor, nn

from torchriem.stats._covariance import check_estimator, covariance


class Covariance(nn.Module):
    """`stats.covariance` as a layer: (..., channels, time) to (..., channels, channels)."""

    def __init__(
        self, estimator: str = "sample", *, assume_centered: bool = False, df: float | None = None
    ) -> None:
        super().__init__()
        check_estimator(estimator, df)
        self.estimator, self.assume_centered, self.df = estimator, assume_centered, df

    def extra_repr(self) -> str:
        df = "" if self.df is None else f", df={self.df}"
        return f"estimator={self.estimator!r}, assume_centered={self.assume_centered}{df}"

    def forward(self, x: Tensor) -> Tensor:
        return covariance(x, self.estimator, assume_centered=self.assume_centered, df=self.df)
