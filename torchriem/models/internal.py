"""What other packages use of `models` beyond its public names. It may change at any time."""

from torchriem.models._network import SignalNetwork
from torchriem.models._registry import REGISTERED

__all__ = ["REGISTERED", "SignalNetwork"]
