"""From a module to an ONNX graph that onnxruntime can run."""

from torchriem.training._onnx._flagged import Flagged
from torchriem.training._onnx._graph import translated

__all__ = ["Flagged", "translated"]
