"""What other packages use of `data` beyond its public names. It may change at any time."""

from torchriem.data._dataset import check_covariances
from torchriem.data._digits import digit_descriptors
from torchriem.data._images import LAND_COVER
from torchriem.data._layout import to_covariances
from torchriem.data._limits import MAX_CONFIG_BYTES, MAX_MATRIX_SIZE, chunks
from torchriem.data._load import read
from torchriem.data._options import EarthOptions, LoadOptions, SignalOptions
from torchriem.data._schema import Schema
from torchriem.data._signals import samples_array, samples_tensor
from torchriem.data._text import read_text

__all__ = [
    "LAND_COVER",
    "MAX_CONFIG_BYTES",
    "MAX_MATRIX_SIZE",
    "EarthOptions",
    "LoadOptions",
    "Schema",
    "SignalOptions",
    "check_covariances",
    "chunks",
    "digit_descriptors",
    "read",
    "read_text",
    "samples_array",
    "samples_tensor",
    "to_covariances",
]
