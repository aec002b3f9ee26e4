"""Carries the client and server steps over Flower's Message API. Needs the extra `flower`."""

import contextlib
import io
import logging
import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from numpy.lib import format as npy

from torchriem._errors import import_extra

import_extra("flwr", "flower", "A Flower deployment")

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from torchriem._runs import claimed, files
from torchriem.federated._client import PRIVATE_FAILURE, Client
from torchriem.federated._config import FederatedConfig
from torchriem.federated._flower_app import node_client
from torchriem.federated._plan import Reply, Request
from torchriem.federated._run import RunFolder
from torchriem.federated._server import QuorumError, Replies, Server
from torchriem.linalg.internal import as_tensor
from torchriem.optim.internal import Tensors

__all__ = ["RiemannianStrategy", "client_app", "configured_apps"]

_LOG = logging.getLogger("flwr")


def _record(tensors: Tensors) -> ArrayRecord:
    return ArrayRecord({name: Array(tensor.numpy(force=True)) for name, tensor in tensors.items()})


def _tensor(array: Array) -> torch.Tensor:
    """NumPy allocates what a header states, so that is first held against what was sent."""
    stream = io.BytesIO(array.data)
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    sent = len(array.data) - stream.tell()
    if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize != sent:
        raise ValueError(
            f"an array of {sent} bytes states the shape {shape!s:.60} of {dtype!s:.20}"
        )
    return as_tensor(array.numpy()).clone()


def _tensors(content: RecordDict, key: str) -> Tensors | None:
    record = content.array_records.get(key)
    return None if record is None else {name: _tensor(array) for name, array in record.items()}


def _reply(content: RecordDict) -> Reply:
    header: Any = content.config_records["header"]
    try:
        loss = float(header["loss"]) if "loss" in header else None
        return Reply(_tensors(content, "tensors"), loss, header.get("refusal"))
    except Exception as error:  # parsers fail on damaged bytes in many ways
        return Reply(refusal=f"its reply cannot be read: {error}")


class RiemannianStrategy(Strategy):
    """Runs a `Server` over Flower. `after_round` is called once each round is in the model.

    Example:
        >>> from torchriem import federated, nn
        >>> from torchriem.federated.flower import RiemannianStrategy
        >>> plan = federated.Plan(sizes=[40, 60], rounds=5, local_steps=2, lr=0.1)
        >>> strategy = RiemannianStrategy(federated.Server(nn.SPDNet((4, 2), 2), plan), timeout=60)
        >>> strategy.server.is_over  # until a ServerApp's main calls strategy.run(grid)
        False
    """

    def __init__(
        self, server: Server, timeout: float = 600, after_round: Callable[[], None] = lambda: None
    ) -> None:
        self.server, self.timeout, self.after_round = server, timeout, after_round
        self._client_of_node: dict[int, int] = {}
        self._request: Request | None = None

    def _messages(self, request: Request, grid: Grid) -> list[Message]:
        """A node that has not yet said which client it is gets every request."""
        header: Any = {"task": request.task, "round": request.round, "clients": request.clients}
        messages = []
        for node in grid.get_node_ids():
            if self._client_of_node.get(node, request.clients[0]) in request.clients:
                content = RecordDict(
                    {"header": ConfigRecord(header), "state": _record(request.state)}
                )
                if request.gradient is not None:
                    content["gradient"] = _record(request.gradient)
                messages.append(Message(content, node, "train", ttl=self.timeout))
        return messages

    def _replies(self, messages: Iterable[Message]) -> Replies:
        replies: Replies = {}
        for message in messages:
            node = message.metadata.src_node_id
            try:
                if message.has_error():
                    raise ValueError(message.error.reason)
                header: Any = message.content.config_records["header"]
                if "client" not in header:
                    raise ValueError(header["refusal"])
                if header["client"] not in range(len(self.server.plan.sizes)):
                    raise ValueError("it names no client of the plan")
                client = self._client_of_node.setdefault(node, int(header["client"]))
                reply = _reply(message.content)
            except (KeyError, ValueError, TypeError) as error:
                _LOG.warning("node %s gave no usable answer: %s", node, error)
                continue
            replies[client] = (
                Reply(refusal="two nodes claim to be it") if client in replies else reply
            )
        return replies

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        def exchange(request: Request) -> Replies:
            return self._replies(
                grid.send_and_receive(self._messages(request, grid), timeout=self.timeout)
            )

        self._request = None if self.server.is_over else self.server.open_round(exchange)
        return [] if self._request is None else self._messages(self._request, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if self._request is not None:
            self.server.close_round(self._request, self._replies(replies))
            if len(self.server.history) == self._request.round:
                self.after_round()
                return None, MetricRecord({"clients": len(self.server.history[-1]["clients"])})
        return None, None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return []  # a score would leave a private client without noise

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        _LOG.info(
            "torchriem: %s on %d clients", self.server.plan.algorithm, len(self.server.plan.sizes)
        )

    def run(self, grid: Grid) -> None:
        """Wait for the nodes, up to the timeout, then run the rounds that are left."""
        deadline = time.monotonic() + self.timeout
        while (
            len(list(grid.get_node_ids())) < len(self.server.plan.sizes)
            and time.monotonic() < deadline
        ):
            time.sleep(0.5)
        while not self.server.is_over:
            left = self.server.plan.rounds - len(self.server.history)
            rounds = 1 if self.server.plan.algorithm == "sums" else left
            self.start(grid, ArrayRecord(), rounds, self.timeout)
        self.server.finish()


def _answer(client: Client, content: RecordDict, context: Context) -> RecordDict:
    header: Any = content.config_records["header"]
    answer = RecordDict({"header": ConfigRecord({"client": client.index})})
    if client.index not in header["clients"]:
        return answer
    # Each message starts a new process, so the buffers that stay local live in the node's state.
    client.local_buffers = _tensors(context.state, "buffers") or client.local_buffers
    state, gradient = _tensors(content, "state") or {}, _tensors(content, "gradient")
    reply = client.answer(
        Request(header["task"], header["round"], header["clients"], state, gradient)
    )
    context.state["buffers"] = _record(client.local_buffers)
    if reply.tensors is not None:
        answer["tensors"] = _record(reply.tensors)
    for key, value in (("loss", reply.loss), ("refusal", reply.refusal)):
        if value is not None:
            answer.config_records["header"][key] = value
    return answer


def client_app(build_client: Callable[[Context], Client], *, private: bool) -> ClientApp:
    """A ClientApp that answers with the `Client` that is built from a node's context.

    Flower sends a node's errors to the server. If `private`, or if the node's config has a
    `ledger`, they go to the file `<ledger>.log` instead, and warnings are dropped.

    Example:
        >>> import torch
        >>> from torchriem import federated, nn
        >>> from torchriem.federated.flower import client_app
        >>> plan = federated.Plan(sizes=[40, 60], local_steps=2, lr=0.1)
        >>> def loss(model, x, y): return torch.nn.functional.cross_entropy(model(x), y)
        >>> def build(context):
        ...     data, index = torch.load(context.node_config["data"]), context.node_config["index"]
        ...     return federated.Client(nn.SPDNet((4, 2), 2), data, loss, plan, index)
        >>> type(client_app(build, private=False)).__name__
        'ClientApp'
    """
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        ledger = context.node_config.get("ledger")
        if not private and ledger is None:
            return Message(
                _answer(build_client(context), message.content, context), reply_to=message
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                content = _answer(build_client(context), message.content, context)
        except Exception:
            with (
                contextlib.suppress(OSError),
                Path(f"{ledger or 'torchriem-node'}.log").open("a", encoding="utf-8") as log,
            ):
                traceback.print_exc(file=log)
            content = RecordDict({"header": ConfigRecord({"refusal": PRIVATE_FAILURE})})
        return Message(content, reply_to=message)

    return app


def configured_apps(settings: dict[str, Any]) -> tuple[ServerApp, ClientApp]:
    """The two halves of the app that `torchriem flower-app` writes.

    Example:
        >>> from torchriem.federated.flower import configured_apps
        >>> public = {"clients": {"a": 40, "b": 60}, "classes": ["left", "right"]}
        >>> public |= {"scale": 1.0, "shape": [4, 4]}
        >>> apps = configured_apps({"public": public, "federation": {"rounds": 5}})
        >>> [type(app).__name__ for app in apps]
        ['ServerApp', 'ClientApp']
    """
    config, server_app = FederatedConfig.parse(settings, "the app's config"), ServerApp()

    @server_app.main()
    def main(grid: Grid, context: Context) -> None:
        out = Path(str(context.run_config["out"]))
        if not out.is_absolute():
            raise ValueError("give the server's folder in full: --run-config 'out=\"/path\"'")
        with claimed(out, bool(context.run_config["resume"])) as checkpoint:
            folder = RunFolder(out, checkpoint, config.initial_model())
            try:
                RiemannianStrategy(
                    folder.server, config.federation.timeout, folder.save_checkpoint
                ).run(grid)
            except QuorumError as error:
                raise QuorumError(
                    f"{error}. {out / files.CHECKPOINT} is intact; run again with resume=true"
                ) from None
            folder.save_results({})

    def build(context: Context) -> Client:
        return node_client(config, dict(context.node_config))

    return server_app, client_app(build, private=config.privacy is not None)
