"""Translates a module with torch.onnx, into one graph of standard operators."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

import onnx_ir as ir
import torch
from onnx_ir.passes import common as passes
from torch import Tensor, nn

from torchriem._version import __version__
from torchriem.training._onnx._complex import WithoutComplex
from torchriem.training._onnx._flagged import Flagged

_OPSET = 18
# onnxruntime has these in float32 alone.
_SINGLE_ONLY = {"Conv", "ConvTranspose", "Tan", "Erf", "AveragePool", "GlobalAveragePool", "Elu"}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter talks of its own affairs, such as that torchvision is not installed."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _in_float32(graph: ir.Graph, node: ir.Node) -> None:
    """Put casts to float32 and back around the node."""
    result, back = node.outputs[0], ir.node("CastLike", [None, node.inputs[0]])
    for k, value in enumerate(node.inputs):
        graph.insert_before(node, cast := ir.node("Cast", [value], {"to": ir.DataType.FLOAT}))
        node.replace_input_with(k, cast.outputs[0])
    graph.insert_after(node, back)
    result.replace_all_uses_with(back.outputs[0])
    result.dtype = ir.DataType.FLOAT
    back.replace_input_with(0, result)


def _suit_runtime(graph: ir.Graph) -> None:
    for node in list(graph):
        if node.op_type in _SINGLE_ONLY and node.outputs[0].dtype != ir.DataType.FLOAT:
            _in_float32(graph, node)
    for node in graph:  # it warns of each CastLike that it cannot fold
        if node.op_type == "CastLike" and (like := node.inputs[1]) is not None:
            ir.convenience.get_const_tensor(like, propagate_shape_type=True)
            if like.dtype is not None:
                node.op_type, node.attributes["to"] = "Cast", ir.AttrInt64("to", like.dtype)
                node.resize_inputs(1)


def _exported(flagged: Flagged, x: Tensor, names: list[str]) -> ir.Model:
    module: nn.Module = flagged
    if flagged.is_complex:
        captured = torch.export.export(
            module, (x,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
        )
        module = WithoutComplex(captured.module(check_guards=False))
    # The optimizer is slow, and takes constants below 1e-8 for zero. The runtime has its own.
    program = torch.onnx.export(
        module.eval(), (x,), input_names=names[:1], output_names=names[1:], verbose=False,
        dynamic_shapes=({0: "batch"},), opset_version=_OPSET, optimize=False,
    )  # fmt: skip
    assert program is not None
    return program.model


def translated(flagged: Flagged, x: Tensor, names: list[str], metadata: dict[str, str]) -> bytes:
    """The file for `flagged(x)` with a free first axis. `names` has the input first."""
    try:
        with _quietly(), torch.no_grad():
            model = _exported(flagged, x, names)
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            f"the network cannot be exported: {error.__cause__ or error!s:.400}\nA network of your "
            "own must not branch on values, and needs x.shape[0] in the place of len(x)"
        ) from error
    passes.InlinePass()(model)
    flagged.outlines.fill(model.graph)
    _suit_runtime(model.graph)
    for tidy in (
        passes.RemoveUnusedNodesPass,
        passes.RemoveUnusedOpsetsPass,
        passes.CommonSubexpressionEliminationPass,
        passes.ClearMetadataAndDocStringPass,  # which holds stack traces, with the user's folders
        passes.NameFixPass,
    ):
        tidy()(model)
    model.producer_name, model.producer_version = "torchriem", __version__
    model.metadata_props.update(metadata)
    return ir.to_proto(model).SerializeToString()
