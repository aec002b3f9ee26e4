"""What other packages use of `data` beyond its public names. It may change at any time."""

from torchriem.data import _limits as limits
from torchriem.data._dataset import NEGATIVE_TOLERANCE
from torchriem.data._digits import digit_descriptors
from torchriem.data._earth._images import LAND_COVER
from torchriem.data._labels._values import as_weights
from torchriem.data._limits import MAX_CONFIG_BYTES, MAX_MATRIX_SIZE, chunks
from torchriem.data._load import read
from torchriem.data._options import (
    CutOptions,
    EarthOptions,
    LoadOptions,
    SignalOptions,
    SlidingOptions,
)
from torchriem.data._readers._text import read_text
from torchriem.data._recordings._cutting import EventsNeededError, NoEventsError, trials_with_signal
from torchriem.data._recordings._epochs import epochs_dataset, is_epochs
from torchriem.data._samples import _trials as trials
from torchriem.data._samples._channels import channel_key, seems_time_first, stimulus_channels
from torchriem.data._samples._frames import column_names, from_frames
from torchriem.data._samples._layout import OpenAxisError, dataset_of
from torchriem.data._samples._signals import samples_array, samples_tensor
from torchriem.data._summary import Guess

__all__ = [
    "LAND_COVER",
    "MAX_CONFIG_BYTES",
    "MAX_MATRIX_SIZE",
    "NEGATIVE_TOLERANCE",
    "CutOptions",
    "EarthOptions",
    "EventsNeededError",
    "Guess",
    "LoadOptions",
    "NoEventsError",
    "OpenAxisError",
    "SignalOptions",
    "SlidingOptions",
    "as_weights",
    "channel_key",
    "chunks",
    "column_names",
    "dataset_of",
    "digit_descriptors",
    "epochs_dataset",
    "from_frames",
    "is_epochs",
    "limits",
    "read",
    "read_text",
    "samples_array",
    "samples_tensor",
    "seems_time_first",
    "stimulus_channels",
    "trials",
    "trials_with_signal",
]
