"""Batch normalisation with a barycentre for each subject or recording."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import (
    anywhere,
    has_values,
    never_compiled,
    plain_values,
    refuse_recording,
    without_autocast,
)
from torchriem._torch_private import is_in_backward
from torchriem.linalg.internal import as_tensor, frobenius, inverse_root, require_spd, whitened_log
from torchriem.manifolds.internal import Cloud
from torchriem.nn._normalisation import Normalisation
from torchriem.nn._replay import as_first_read
from torchriem.stats.internal import barycentres

_TABLES = ("domains", "running_mean", "running_var", "num_batches_tracked")


def _beside(per_row: Tensor, table: Tensor) -> Tensor:
    return per_row.view(-1, *[1] * (table.ndim - 1))


class DomainSPDBatchNorm(Normalisation):
    """SPDBatchNorm with statistics for each domain, and one set of learnable parameters.

    `forward(x, domains)` takes an integer for each sample along axis 0, or one for all; None
    stands for -1.
    Training adds domains as it meets them, and centres a domain's lone sample by its running
    mean. `fit` sets a domain's statistics from unlabelled data, which eval mode needs for
    a domain it has not seen. Row k of `running_mean` belongs to the domain `domains[k]`.

    After Kobler, Hirayama, Zhao and Kawanabe, "SPD domain-specific batch normalization to crack
    interpretable unsupervised domain adaptation in EEG", NeurIPS 2022.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([1.0, 4.0, 100.0, 400.0]).view(4, 1, 1) * torch.eye(2)
        >>> domains = torch.tensor([0, 0, 1, 1])  # whose means are 2 I and 200 I
        >>> nn.DomainSPDBatchNorm(2)(x, domains)[:, 0, 0].detach().round(decimals=3)
        tensor([0.5000, 2.0000, 0.5000, 2.0000])
    """

    domains: Tensor

    def reset_running_stats(self) -> None:
        """Forget every domain."""
        n, stack = self.num_features, (0,) if self.bands is None else (0, self.bands)
        self.running_mean = self.running_mean.new_empty(*stack, n, n)
        self.running_var = None if self.running_var is None else self.running_var.new_empty(stack)
        self.num_batches_tracked = self.num_batches_tracked.new_empty(0)
        self.register_buffer("domains", self.num_batches_tracked.clone())

    def _take_domains_of(self, source: DomainSPDBatchNorm) -> None:
        """Hold the domains of `source`, with its statistics for those that are new here."""
        labels = source.domains.to(self.domains.device)
        rows, known = self._rows(labels)
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                theirs = getattr(source, name).to(table)
                setattr(self, name, theirs.index_put((known,), table[rows[known]]))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        for name in _TABLES:  # the stored number of domains wins
            table, stored = getattr(self, name), state_dict.get(prefix + name)
            if table is not None and stored is not None and stored.ndim == table.ndim:
                setattr(self, name, table.new_zeros(len(stored), *table.shape[1:]))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _flatten(self, x: Tensor, domains: Tensor | int | None) -> tuple[Tensor, Tensor]:
        x = self._input(x)
        require_spd(x, "DomainSPDBatchNorm")
        given = -1 if domains is None else domains
        given = given if isinstance(given, int) else as_tensor(given)
        labels = torch.as_tensor(given, device=x.device)
        batch = x.shape[: -2 if self.bands is None else -3]
        if labels.is_floating_point() or labels.shape not in ((), batch[:1]):
            raise ValueError(
                f"domains must be one integer, or one for each of the {len(x)} samples, "
                f"not {labels.dtype} of shape {tuple(labels.shape)}"
            )
        labels = labels.long()[(..., *[None] * (len(batch) - labels.ndim))].expand(batch)
        return x.reshape(-1, *x.shape[len(batch) :]), labels.reshape(-1)

    def _means(self, x: Tensor, clusters: Tensor, solve: Callable[[Cloud], Tensor]) -> Tensor:
        """Of each cluster 0, 1, ..., and each band."""
        cloud = Cloud.of_clusters(x, clusters)
        if self.bands is None:
            return solve(cloud)
        weights = cloud.weights.repeat_interleave(self.bands, 0)
        means = solve(Cloud(cloud.points.transpose(1, 2).flatten(0, 1), weights))
        return means.unflatten(0, (-1, self.bands))

    def _rows(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Each label's row in the tables, and whether it has one."""
        matches = labels.unsqueeze(-1) == self.domains
        rows = torch.arange(len(self.domains), device=labels.device)
        return (matches * rows).sum(-1), matches.any(-1)

    def _store(self, labels: Tensor, mean: Tensor, variance: Tensor | None, count: Tensor) -> None:
        replaces_all = torch.equal(labels, self.domains)
        if not replaces_all:
            kept = ~torch.isin(self.domains, labels)
            order = torch.cat([self.domains[kept], labels]).argsort()
        with torch.inference_mode(False):  # a domain fitted during inference can still be trained
            for name, rows in zip(_TABLES, (labels, mean, variance, count), strict=True):
                table = getattr(self, name)
                if rows is not None:
                    rows = rows.detach().to(table, copy=True)
                    self._buffers[name] = (
                        rows if replaces_all else torch.cat([table[kept], rows])[order]
                    )

    def _running(self, table: Tensor, labels: Tensor, default: Tensor) -> Tensor:
        """These domains' rows. A new domain starts from its first batch, whatever its units."""
        if not len(table):
            return default.detach()
        if torch.equal(labels, self.domains):
            return table.to(default.dtype, copy=True)
        rows, known = self._rows(labels)
        return torch.where(_beside(known, default), table[rows].to(default.dtype), default.detach())

    def _known(self, labels: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which domains have statistics, their means, and their variances; or `mean` and 1."""
        variance = torch.ones_like(mean.real[..., 0, 0])
        if self.running_var is not None:
            variance = self._running(self.running_var, labels, variance)
        return self._rows(labels)[1], self._running(self.running_mean, labels, mean), variance

    def _track(self, labels: Tensor, lone: Tensor, mean: Tensor, variance: Tensor) -> None:
        """Take in a batch's statistics. vmap's samples count in turn."""
        if is_in_backward():  # a checkpoint's repeat is no new batch
            return
        shape = mean.shape
        with plain_values(labels, lone, mean, variance) as (labels, lone, means, variances):
            for mean, variance in zip(
                means.reshape(-1, *shape), variances.reshape(-1, *shape[:-2]), strict=True
            ):
                count = (
                    self._running(self.num_batches_tracked, labels, torch.zeros_like(labels))
                    + ~lone
                )
                old_var = (
                    variance
                    if self.running_var is None
                    else self._running(self.running_var, labels, variance)
                )
                old_mean = self._running(self.running_mean, labels, mean)
                mean, spread = self._tracked(
                    old_mean, mean, old_var, variance, _beside(count, variance)
                )
                self._store(labels, mean, spread if self.dispersion else None, count)

    @never_compiled
    @torch.no_grad()
    def fit(self, x: Tensor, domains: Tensor | int | None = None) -> None:
        """Set these domains' statistics to the exact ones of the unlabelled samples x."""
        x, labels = self._flatten(x, domains)
        for label in labels.unique():
            part = x[labels == label]
            mean = self._means(part, labels.new_zeros(len(part)), lambda c: barycentres(c, "fit"))
            logs = whitened_log(part, inverse_root(mean)) if self.dispersion else None
            variance = None if logs is None else frobenius(logs, logs).mean(0, keepdim=True)
            self._store(label[None], mean, variance, torch.ones_like(label[None]))

    def forward(self, x: Tensor, domains: Tensor | int | None = None) -> Tensor:
        flat, labels = self._flatten(x, domains)
        if self.training:
            return self._normalise_batch(flat, labels).view(x.shape)
        rows, known = self._rows(labels)
        if has_values(flat) and not known.all():
            raise ValueError(
                f"DomainSPDBatchNorm has no statistics for domain {int(labels[~known][0])}: "
                "call fit(x, domains) with its unlabelled samples first"
            )
        if not len(self.domains):
            refuse_recording("DomainSPDBatchNorm with no domain")
            return self._rebias(flat).view(x.shape)
        # A captured graph cannot raise, so there an unknown domain gives NaN.
        whiteners = inverse_root(self._running_mean_for(flat))[rows]
        whiteners = torch.where(_beside(known, whiteners), whiteners, torch.nan)
        if self.running_var is None:
            return self._rebias(flat, whiteners).view(x.shape)
        return self._rescale(whitened_log(flat, whiteners), self.running_var[rows]).view(x.shape)

    @never_compiled
    def _normalise_batch(self, x: Tensor, labels: Tensor) -> Tensor:
        refuse_recording("DomainSPDBatchNorm in training mode")
        return _training_pass(x, labels, self) if has_values(x) and len(x) else self._rebias(x)


@without_autocast
def _training_pass(x: Tensor, labels: Tensor, layer: DomainSPDBatchNorm) -> Tensor:
    if len(x) == 1:
        raise ValueError(
            f"Expected more than 1 matrix when training, got input size {tuple(x.shape)}"
        )
    present, cluster, sizes = labels.unique(return_inverse=True, return_counts=True)
    mean, lone, usual = layer._means(x, cluster, layer._barycentres), sizes == 1, None
    if anywhere(lone):
        is_known, old, usual = as_first_read(layer, x, labels, lambda: layer._known(present, mean))
        lone = lone & is_known
        mean = torch.where(_beside(lone, mean), old, mean)
    whiteners, variance = inverse_root(mean)[cluster], mean.real[..., 0, 0]
    if layer.running_var is None:
        result = layer._rebias(x, whiteners)
    else:
        logs = whitened_log(x, whiteners)
        squares = frobenius(logs, logs)
        sums = torch.zeros_like(variance).index_add(0, cluster, squares)
        variance = sums / _beside(sizes, sums)
        if usual is not None:
            variance = torch.where(_beside(sizes == 1, sums), usual, variance)
        result = layer._rescale(logs, variance[cluster])
    layer._track(present, lone, mean, variance)
    return result
