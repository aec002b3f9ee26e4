"""Batch normalisation with a barycentre for each subject or recording."""

from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import has_values, never_compiled, refuse_recording, without_autocast
from torchriem.linalg._checks import as_tensor, require_spd
from torchriem.manifolds._cloud import Cloud
from torchriem.nn._normalisation import (
    SPACE,
    Normalisation,
    centred_logs,
    inverse_root,
    squared_norms,
)
from torchriem.stats._mean_autograd import mean_of_cloud
from torchriem.stats._mean_solver import Settings

_TABLES = ("domains", "running_mean", "running_var", "num_batches_tracked")


class DomainSPDBatchNorm(Normalisation):
    """SPDBatchNorm with statistics for each domain, and one set of learnable parameters.

    `forward(x, domains)` takes an integer for each sample along axis 0, or one for all.
    Training adds domains as it meets them, and centres a domain's lone sample by its running
    mean. `fit` sets a domain's statistics from unlabelled data, which eval mode needs for
    a domain it has not seen. Row k of `running_mean` belongs to the domain `domains[k]`.
    """

    domains: Tensor

    def reset_running_stats(self) -> None:
        """Forget every domain."""
        n = self.num_features
        self.running_mean = self.running_mean.new_empty(0, n, n)
        self.running_var = None if self.running_var is None else self.running_var.new_empty(0)
        self.num_batches_tracked = self.num_batches_tracked.new_empty(0)
        self.register_buffer("domains", self.num_batches_tracked.clone())

    def _take_domains_of(self, source: "DomainSPDBatchNorm") -> None:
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

    def _flatten(self, x: Tensor, domains: Tensor | int) -> tuple[Tensor, Tensor]:
        x = self._input(x)
        require_spd(x, "DomainSPDBatchNorm")
        given = domains if isinstance(domains, int) else as_tensor(domains)
        labels = torch.as_tensor(given, device=x.device)
        if labels.is_floating_point() or labels.shape not in ((), x.shape[:-2][:1]):
            raise ValueError(
                f"domains must be one integer, or one for each of the {len(x)} samples, "
                f"not {labels.dtype} of shape {tuple(labels.shape)}"
            )
        labels = labels.long()[(..., *[None] * (x.ndim - 2 - labels.ndim))].expand(x.shape[:-2])
        return x.reshape(-1, *x.shape[-2:]), labels.reshape(-1)

    def _rows(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Each label's row in the tables, and whether it has one."""
        matches = labels.unsqueeze(-1) == self.domains
        rows = torch.arange(len(self.domains), device=labels.device)
        return (matches * rows).sum(-1), matches.any(-1)

    def _store(self, labels: Tensor, mean: Tensor, variance: Tensor | None, count: Tensor) -> None:
        kept = ~torch.isin(self.domains, labels)
        order = torch.cat([self.domains[kept], labels]).argsort()
        with torch.inference_mode(False):  # a domain fitted during inference can still be trained
            for name, rows in zip(_TABLES, (labels, mean, variance, count), strict=True):
                table = getattr(self, name)
                if rows is not None:
                    setattr(self, name, torch.cat([table[kept], rows.detach().to(table)])[order])

    @never_compiled
    @torch.no_grad()
    def fit(self, x: Tensor, domains: Tensor | int) -> None:
        """Set these domains' statistics to the exact ones of the unlabelled samples x."""
        x, labels = self._flatten(x, domains)
        for label in labels.unique():
            cloud = Cloud.of_clusters(x[labels == label], torch.zeros_like(labels[labels == label]))
            mean = mean_of_cloud(cloud, None, Settings(SPACE, "newton"), torch.Size(), "fit")[0]
            variance = cloud.average(SPACE.dist2(mean, cloud.points)) if self.dispersion else None
            self._store(label[None], mean, variance, torch.ones_like(label[None]))

    def forward(self, x: Tensor, domains: Tensor | int) -> Tensor:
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
        whiteners = inverse_root(self.running_mean.to(flat.dtype))[rows]
        whiteners = torch.where(known[:, None, None], whiteners, torch.nan)
        if self.running_var is None:
            return self._rebias(flat, whiteners).view(x.shape)
        return self._rescale(centred_logs(flat, whiteners), self.running_var[rows]).view(x.shape)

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
    rows, known = layer._rows(present)
    lone = known & (sizes == 1)

    def running(table: Tensor, default: Tensor) -> Tensor:
        """A new domain starts from its first batch, whatever its units."""
        return default.detach().index_put((known,), table[rows[known]].to(default.dtype))

    mean = layer._barycentres(Cloud.of_clusters(x, cluster))
    old_mean = running(layer.running_mean, mean)
    mean = torch.where(lone[:, None, None], old_mean, mean)
    whiteners, variance, old_var = inverse_root(mean)[cluster], None, None
    if layer.running_var is None:
        result = layer._rebias(x, whiteners)
    else:
        logs = centred_logs(x, whiteners)
        variance = (
            logs.real.new_zeros(len(present)).index_add(0, cluster, squared_norms(logs)) / sizes
        )
        old_var = running(layer.running_var, torch.where(sizes == 1, 1, variance))
        variance = torch.where(sizes == 1, old_var, variance)
        result = layer._rescale(logs, variance[cluster])
    count = running(layer.num_batches_tracked, torch.zeros_like(present)) + ~lone
    layer._store(present, *layer._tracked(old_mean, mean, old_var, variance, count), count)
    return result
