"""Converts the models that versions 0.1 and 0.2 stored into today's layers, as they are loaded."""

from torchriem._compat._files import completed, resumable, upgraded, with_stored_scale
from torchriem._compat._pickles import install_stand_ins, upgraded_attributes

__all__ = [
    "completed",
    "install_stand_ins",
    "resumable",
    "upgraded",
    "upgraded_attributes",
    "with_stored_scale",
]
