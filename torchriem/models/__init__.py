"""Published networks from signals (N, channels, time) to logits (N, num_classes)."""

from torchriem.models._eegspdnet import EEGSPDNet
from torchriem.models._green import Green
from torchriem.models._matt import MAtt
from torchriem.models._phasespdnet import PhaseSPDNet
from torchriem.models._tensorcspnet import TensorCSPNet
from torchriem.models._tsmnet import TSMNet

__all__ = ["EEGSPDNet", "Green", "MAtt", "PhaseSPDNet", "TSMNet", "TensorCSPNet"]
