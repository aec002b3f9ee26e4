"""What other packages use of `data` beyond its public names. It may change at any time."""

from torchriem.data import _limits as limits
from torchriem.data import _trials as trials
from torchriem.data._digits import digit_descriptors
from torchriem.data._images import LAND_COVER
from torchriem.data._labels import as_weights
from torchriem.data._layout import dataset_of
from torchriem.data._limits import MAX_CONFIG_BYTES, MAX_MATRIX_SIZE, chunks
from torchriem.data._load import read
from torchriem.data._options import EarthOptions, LoadOptions, SignalOptions
from torchriem.data._signals import samples_array, samples_tensor
from torchriem.data._text import read_text

__all__ = [
    "LAND_COVER",
    "MAX_CONFIG_BYTES",
    "MAX_MATRIX_SIZE",
    "EarthOptions",
    "LoadOptions",
    "SignalOptions",
    "as_weights",
    "chunks",
    "dataset_of",
    "digit_descriptors",
    "limits",
    "read",
    "read_text",
    "samples_array",
    "samples_tensor",
    "trials",
]
