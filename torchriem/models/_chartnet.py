"""ChartNet: several charts of a sample side by side, each with its own head."""

import copy
import dataclasses
import json
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchriem import nn
from torchriem._runs import Design, codes
from torchriem._runtime import without_autocast
from torchriem._search import Blend, Examples, NetworkOptions, Space, needs_one_unit, search, solved
from torchriem.data import Dataset
from torchriem.data.internal import LoadOptions, dataset_of, samples_array
from torchriem.linalg.internal import as_tensor, at_least_float32
from torchriem.nn.internal import (
    DEFAULT_SHRINKAGE,
    Samples,
    Step,
    adapted,
    as_samples,
    checked_weight,
    described,
    mapped,
    rebuilt,
    require_positive,
    take,
    target_table,
)


class ChartNet(Step):
    """A wide network for covariances, Hermitian matrices, filter banks and signals.

    It takes (N, n, n), (N, bands, n, n) or (N, channels, time), and gives logits or targets
    (N, outputs). Its output is a weighted sum of branches. A branch flattens the sample's matrices
    by a `PowerChart` or a `WideBiMap`, and ends in linear heads and `RandomFeatureHead`s. On
    signals it starts with a front end, such as a filter bank or `LocalCovariance`.

    `fit` cross-validates the possible branches, keeps those that help, and solves their heads.
    The result holds no training sample. All its filters, charts and heads are parameters, which a
    Riemannian optimizer can train further. `SPDClassifier("chartnet")` does that too, for as long
    as held-out samples gain. A new ChartNet takes the `state_dict` of any fitted one.

    Args:
        outputs: the number of classes, if the labels may lack some.
        sfreq: the signals' sampling rate in Hz, if they have one.
        front_ends: those to choose from, with semicolons between them, in place of the usual.
        cosines: the width of each head's hidden layer.
        dtype: the precision of the branches.

    Example:
        >>> import torch
        >>> from torchriem import models, nn
        >>> y = torch.arange(60) % 2
        >>> x = nn.Covariance()(torch.randn(60, 4, 100) * (1 + y.view(-1, 1, 1)))
        >>> network = models.ChartNet().fit(x[:40], y[:40])
        >>> network(x[40:]).argmax(1).equal(y[40:])
        True
    """

    layout: Tensor  # the branches' classes and arguments, as the bytes of a JSON text

    def __init__(
        self,
        outputs: int | None = None,
        *,
        sfreq: float | None = None,
        front_ends: str | None = None,
        cosines: int = 2048,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__("layout")
        require_positive(cosines=cosines, outputs=1 if outputs is None else outputs)
        self.outputs, self.sfreq, self.front_ends = outputs, sfreq, front_ends
        self.cosines, self.seed, self.dtype = cosines, seed, dtype.to_real()
        self.steps = nn.Pipeline()

    def _hold(self, steps: nn.Pipeline) -> None:
        text = bytearray(json.dumps(described(steps)).encode())
        self._store(layout=torch.frombuffer(text, dtype=torch.uint8).clone())
        self.steps = steps.train(self.training)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        layout = state_dict.get(f"{prefix}layout")
        if layout is not None and layout.numel() and layout.tolist() != self.layout.tolist():
            self._hold(rebuilt(json.loads(bytes(layout.tolist()))))
            for name, tensor in self.steps.state_dict(
                prefix=f"{prefix}steps.", keep_vars=True
            ).items():
                tensor.data = tensor.data.to(state_dict.get(name, tensor).dtype)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _read(self, x: Samples) -> tuple[Dataset, Samples, nn.Pipeline]:
        """The checked data set, the samples, and fitted steps that remove their units."""
        x = take(x, np.arange(len(x)))
        x = [at_least_float32(trial).cpu() for trial in x] if isinstance(x, list) else x.cpu()
        dataset = dataset_of(samples_array(x), LoadOptions(), "ChartNet.fit")
        if dataset.signals is not None and not dataset.X.is_complex():
            scale = nn.ChannelScale(signals=True, shared=needs_one_unit(self.front_ends))
            return dataset, x, nn.Pipeline(scale, nn.Cast(self.dtype)).fit(x)
        if self.front_ends:
            raise ValueError("front_ends take real signals (N, channels, time)")
        first = [] if dataset.signals is None else [nn.Covariance()]
        steps = nn.Pipeline(*first, nn.ChannelScale())
        shrinkage = nn.Shrinkage(0, target="diagonal", if_singular=DEFAULT_SHRINKAGE)
        if shrinkage.singular(steps.fit_transform(x)).any():
            shrinkage.amount = DEFAULT_SHRINKAGE
        return dataset, x, steps.extend([shrinkage, nn.Recenter(restore=True)]).fit(x)

    @without_autocast
    @torch.no_grad()
    def fit(
        self,
        x: Samples,
        y: Any = None,
        *,
        weight: Any = None,
        groups: Any = None,
        domains: Any = None,
    ) -> Self:
        """Choose the branches and solve their heads, on the CPU, and return this network.

        x may be a list of trials of unequal length. y holds classes from 0, or targets as floats.
        `groups` names each sample's subject, so that the branches are judged on new subjects.
        `domains` does too, and also centres the features of signals in each domain.
        """
        x, groups = as_samples(x), domains if groups is None else groups
        y = None if y is None else as_tensor(y).cpu()
        groups = None if groups is None else np.asarray(getattr(groups, "tolist", lambda: groups)())
        if y is None or len(y) != len(x) or (groups is not None and groups.shape != (len(x),)):
            raise ValueError(f"ChartNet.fit needs a label and a group for each of {len(x)} samples")
        weight = checked_weight(weight, len(x))
        rows = weight.nonzero()[:, 0].numpy()
        y, weight, groups = (take(values, rows) for values in (y, weight, groups))
        dataset, x, first = self._read(take(x, rows))
        dataset.y, dataset.groups, last = y.numpy(), groups, []
        table = target_table(y, self.outputs)
        strata = np.zeros(len(y), int) if y.is_floating_point() else dataset.y
        if y.is_floating_point():
            spread = table.std(0, correction=0)
            last = [nn.Rescale(spread := spread.masked_fill(spread == 0, 1), table.mean(0))]
            y = (table - table.mean(0)) / spread
        examples = Examples(mapped(first, x), y if last else y.long(), weight, table.shape[1])
        examples.weight, examples.seed = weight / weight.mean(), self.seed
        examples.design = Design.of(dataset, strata)
        examples.domains = None if domains is None else codes(groups)
        are_signals = isinstance(first[-1], nn.Cast)
        space = Space(examples.shape, examples.outputs, self.dtype, are_signals, self.sfreq)
        space = dataclasses.replace(space, seed=self.seed, is_complex=dataset.X.is_complex())
        options = NetworkOptions(cosines=self.cosines)
        blend = Blend(**search(examples, space, self.front_ends, network=options).settings)
        self._hold(nn.Pipeline(*first, *solved(blend, examples, space), *last))
        return self

    def adapt(self, x: Samples, weight: Any = None) -> Self:
        """A copy for one new domain, which shares the weights."""
        self._require_fitted()
        result = copy.copy(self)
        result._buffers = dict(self._buffers)
        result._modules = {"steps": adapted(self.steps, as_samples(x), weight)}
        return result

    def features(self, x: Samples) -> Tensor:
        """What the heads take, side by side: (N, d)."""
        self._require_fitted()
        return _on_any(self.steps.features, x)

    def forward(self, x: Samples) -> Tensor:
        self._require_fitted()
        return _on_any(self.steps, x)


def _on_any(function: Callable[[Tensor], Tensor], x: Samples) -> Tensor:
    """It also takes an array, or a list of trials of unequal length."""
    return function(x) if isinstance(x, Tensor) else mapped(function, as_samples(x))
