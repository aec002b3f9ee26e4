"""Writes the product forms of the matrix functions into an ONNX graph.

torch.onnx takes seconds for each of them. So it sees one placeholder, and the function is traced
afterwards on small plain tensors, and translated here. It needs only a few kinds of operator.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import onnx_ir as ir
import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from torchriem._runtime import matrix_products

_DOMAIN = "torchriem"
_ELEMENTWISE = {
    **{name.lower(): name for name in ("Add", "Sub", "Mul", "Div", "Pow", "Neg", "Abs", "Sqrt")},
    **{name.lower(): name for name in ("Log", "Exp", "Sigmoid", "Where")},
    **{"bmm": "MatMul", "clamp_min": "Max", "lt": "Less", "le": "LessOrEqual", "gt": "Greater"},
    **{"bitwise_and": "And", "bitwise_or": "Or", "bitwise_not": "Not"},
}
_REDUCTIONS = {"sum": "ReduceSum", "mean": "ReduceMean", "amax": "ReduceMax"}


class _Writer(fx.Interpreter):
    """Collects ONNX nodes for what depends on the inputs. The rest it computes, as constants."""

    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__(graph)
        self.nodes: list[ir.Node] = []

    def value(self, x: Any) -> ir.Value:
        if isinstance(x, ir.Value):
            return x
        return self.op("Constant", value=ir.tensor(torch.as_tensor(x, device="cpu").numpy()))

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> ir.Value:
        self.nodes.append(node := ir.node(kind, [*map(self.value, inputs)], attributes))
        return node.outputs[0]

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function":
            return super().run_node(node)
        args, name = self.fetch_args_kwargs_from_env(node)[0], node.target.__name__.split(".")[0]  # type: ignore[union-attr]
        if name == "while_loop":
            return self.loop(*args[1:])
        if not any(isinstance(x, ir.Value) for x in args):
            return super().run_node(node)
        return self.translate(name, args, node)

    def translate(self, name: str, args: Any, node: fx.Node) -> ir.Value:
        x, *rest = args
        known = [source.meta["val"] for source in node.all_input_nodes if "val" in source.meta]
        number = functools.partial(torch.tensor, dtype=known[-1].dtype, device="cpu")
        if name in _ELEMENTWISE:
            inputs = (number(z) if isinstance(z, int | float) else z for z in args)
            return self.op(_ELEMENTWISE[name], *inputs)
        if name in _REDUCTIONS:
            axes = [axis % known[0].ndim for axis in rest[0]]
            return self.op(_REDUCTIONS[name], x, axes, keepdims=int(any(rest[1:])))
        match name:
            case "alias" | "clone" | "detach":
                return x
            case "rsqrt":
                return self.op("Reciprocal", self.op("Sqrt", x))
            case "zeros_like":
                return self.op("Expand", number(0), self.op("Shape", x))
            case "view":  # the first axis alone depends on the batch
                return self.op("Reshape", x, [-1, *node.meta["val"].shape[1:]])
            case "unsqueeze":
                return self.op("Unsqueeze", x, rest)
            case "select" | "index_select":
                return self.op("Gather", x, rest[1], axis=rest[0])
            case "slice":
                return self.op("Slice", x, rest[1:2], rest[2:3], rest[:1])
            case "transpose":
                return self.op("Transpose", x, perm=[0, 2, 1])
            case "diagonal":
                return self.op("Einsum", x, equation="bii->bi")
        raise NotImplementedError(f"a product form uses {node.target}, which has no translation")

    def loop(self, body: fx.GraphModule, state: Sequence[Any], fixed: Sequence[Any]) -> Any:
        """That of `repeat`, which has a step for each row of its last tensor."""

        def typed(dtype: ir.DataType, shape: ir.Shape | None = None) -> ir.Value:
            return ir.Value(type=ir.TensorType(dtype), shape=shape)

        kinds = [ir.DataType.INT64, *[ir.DataType.DOUBLE] * (len(state) - 1)]
        count, goes_on = (typed(kind, ir.Shape([])) for kind in (kinds[0], ir.DataType.BOOL))
        inner, carried = _Writer(body), [*map(typed, kinds)]
        outputs = [inner.op("Identity", goes_on), *inner.run(*carried, *fixed)]
        for output, like in zip(outputs, [goes_on, *carried], strict=True):
            output.type = like.type
        graph = ir.Graph([count, goes_on, *carried], outputs, nodes=inner.nodes, name="step")
        inputs = [*map(self.value, (len(fixed[-1]), True, *state))]
        self.nodes.append(loop := ir.node("Loop", inputs, {"body": graph}, num_outputs=len(state)))
        return loop.outputs


class Outlines:
    """The `outline` of `matrix_products`, for one export."""

    def __init__(self) -> None:
        self.calls: list[tuple[Any, ...]] = []

    def __call__(
        self, function: Callable[..., Sequence[Tensor]], *x: Tensor, **options: Any
    ) -> Sequence[Tensor]:
        if (call := (function, options, [tuple(z.shape[1:]) for z in x])) not in self.calls:
            self.calls.append(call)
        return torch.onnx.ops.symbolic_multi_out(
            f"{_DOMAIN}::{self.calls.index(call)}",
            x,
            dtypes=[x[0].dtype, torch.bool],
            shapes=[x[0].shape, x[0].shape[:1]],
            version=1,
        )

    def _traced(self, function: Any, options: dict[str, Any], shapes: Any) -> fx.GraphModule:
        inputs = [torch.ones(2, *shape, dtype=torch.float64, device="cpu") for shape in shapes]
        with matrix_products(self):
            return make_fx(lambda *x: function(*x, **options))(*inputs)

    def fill(self, graph: ir.Graph) -> None:
        """Replace each placeholder by what it stands for."""
        traced = [self._traced(*call) for call in self.calls]
        for node in [node for node in graph if node.domain == _DOMAIN]:
            writer = _Writer(traced[int(node.op_type)])
            outputs = writer.run(*node.inputs)
            ir.convenience.replace_nodes_and_values(
                graph, node, [node], writer.nodes, node.outputs, outputs
            )
