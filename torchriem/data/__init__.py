"""From a researcher's files to checked covariances."""

from torchriem.data._dataset import Dataset
from torchriem.data._earth._dynamic_earth_net import DynamicEarthNet
from torchriem.data._earth._images import cube_covariances, mean_iou, save_land_cover
from torchriem.data._load import load

__all__ = ["Dataset", "DynamicEarthNet", "cube_covariances", "load", "mean_iou", "save_land_cover"]
