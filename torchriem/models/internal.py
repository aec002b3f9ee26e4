"""What other packages use of `models` beyond its public names. It may change at any time."""

from torchriem.models._network import SignalNetwork

__all__ = ["SignalNetwork"]
