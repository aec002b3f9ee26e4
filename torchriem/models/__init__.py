"""ChartNet, and published networks from signals (N, channels, time) to logits."""

from torchriem.models._chartnet import ChartNet
from torchriem.models._eegspdnet import EEGSPDNet
from torchriem.models._green import Green
from torchriem.models._matt import MAtt
from torchriem.models._phasespdnet import PhaseSPDNet
from torchriem.models._tensorcspnet import TensorCSPNet
from torchriem.models._tsmnet import TSMNet

__all__ = ["ChartNet", "EEGSPDNet", "Green", "MAtt", "PhaseSPDNet", "TSMNet", "TensorCSPNet"]
