"""Riemannian batch normalisation, on one process or across many."""

import functools
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torchriem._runtime import never_compiled, refuse_recording, without_autocast
from torchriem.linalg import sqrtm
from torchriem.linalg.internal import Chain, congruence, frobenius, inverse_root, whitened_log
from torchriem.manifolds.internal import Cloud
from torchriem.nn._chained import Chainable
from torchriem.nn._normalisation import BatchStatistics
from torchriem.stats.internal import barycentre_plan, barycentres


class SPDBatchNorm(BatchStatistics, Chainable):
    """X -> B^1/2 M^-1/2 X M^-1/2 B^1/2, with M the batch's barycentre and B the learnable `bias`.

    All leading axes of (..., n, n) make up the batch. Eval mode uses `running_mean`.

    Brooks, Schwander, Barbaresco, Schneider and Cord, "Riemannian batch normalization for SPD
    neural networks", NeurIPS 2019.

    Args:
        num_features: n.
        momentum: the running mean starts at the first barycentre, and moves this far along
            the geodesic to each new one; None gives a cumulative average.
        method: "flow" or "newton": the kind of step that `steps` counts. Both converge to the
            same mean and gradient, so without `steps` Newton's method, the faster, finds it.
        steps: stop after this many unit steps from the arithmetic mean, and unroll them
            backwards. `steps=1, detach_mean=True` is what Brooks's torchspdnet does.
        detach_mean: treat M as a constant in the backward pass.
        dispersion: also scale distances from M, to a root mean square of the learnable `weight`.
        affine: whether there are learnable parameters.
        bands: the input is (..., bands, n, n), and each band has its own statistics and parameters.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.stack([torch.eye(2), 4 * torch.eye(2)])  # whose barycentre is 2 I
        >>> nn.SPDBatchNorm(2)(x)[:, 0, 0].detach().round(decimals=3)
        tensor([0.5000, 2.0000])
    """

    def _join(self, chain: Chain) -> bool:
        x, n, steps = chain.value, self.num_features, self.steps
        if not self.training or self.dispersion or self.bands or self._group() is not None:
            return False
        if steps is not None and not (self.detach_mean and self.method == "flow"):
            return False
        if x.shape[-1] != n or x.numel() == n * n or self.running_mean.is_complex():
            return False
        plan = barycentre_plan(steps, x.dtype)
        fallback = functools.partial(_centred, steps=steps, detach=self.detach_mean)
        mean = chain.centre(self.bias, plan, self.detach_mean, fallback)
        if mean is not None:
            self._track(mean, None)
        return mean is not None

    def _general(self, x: Tensor) -> Tensor:
        x = self._input(x)
        if self.training:
            return self._normalise_batch(x)
        self._require_points(x)
        whitener = inverse_root(self._running_mean_for(x))
        if self.running_var is None:
            return self._rebias(x, whitener)
        return self._rescale(whitened_log(x, whitener), self.running_var)

    @never_compiled
    def _normalise_batch(self, x: Tensor) -> Tensor:
        return _training_pass(x, self)


@without_autocast
def _centred(x: Tensor, bias: Tensor | None = None, *, steps: int | None, detach: bool) -> Tensor:
    """What a chain computes."""
    points = x.reshape(1, -1, *x.shape[-2:]).contiguous()
    cloud = Cloud(points, x.new_full(points.shape[:2], 1 / points.shape[1]))
    whitener = inverse_root(barycentres(cloud, "SPDBatchNorm", "flow", steps, detach)[0])
    return congruence(x, whitener if bias is None else whitener @ sqrtm(bias))


@without_autocast
def _training_pass(x: Tensor, layer: SPDBatchNorm) -> Tensor:
    refuse_recording("SPDBatchNorm in training mode")
    cloud, variance = layer._cloud(x), None
    if cloud is None:
        return layer._rebias(x)
    mean = layer._barycentres(cloud).view(layer.running_mean.shape)
    whitener = inverse_root(mean)
    if layer.running_var is None:
        result = layer._rebias(x, whitener)
    else:
        logs = whitened_log(x, whitener)
        variance = cloud.average(layer._by_band(frobenius(logs, logs), 0))
        variance = variance.view(layer.running_var.shape)
        result = layer._rescale(logs, variance)
    layer._track(mean, variance)
    return result


class SyncSPDBatchNorm(SPDBatchNorm):
    """SPDBatchNorm over the samples of all ranks of `process_group`, by default the world.

    Batches may be uneven, or empty on some ranks. Every rank must run forward and backward.
    In eval mode, or without torch.distributed, it does not communicate.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> model = torch.nn.Sequential(nn.BiMap(4, 2), nn.SPDBatchNorm(2))
        >>> model = nn.SyncSPDBatchNorm.convert_sync_batchnorm(model)
        >>> type(model[1]).__name__
        'SyncSPDBatchNorm'
    """

    def __init__(
        self,
        num_features: int,
        momentum: float | None = 0.1,
        *,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(num_features, momentum, **options)
        self.process_group = process_group

    def _group(self) -> Any:
        if not (dist.is_available() and dist.is_initialized()):
            return None
        group = dist.group.WORLD if self.process_group is None else self.process_group
        return group if dist.get_world_size(group) > 1 else None

    @classmethod
    def convert_sync_batchnorm(cls, module: nn.Module, process_group: Any = None) -> nn.Module:
        """Replace each SPDBatchNorm in `module`, keeping its parameters, buffers and mode."""
        if isinstance(module, SPDBatchNorm):
            options: Any = module._options()
            sync = cls(module.num_features, process_group=process_group, device="meta", **options)
            for name, tensor in (*module.named_parameters(), *module.named_buffers()):
                setattr(sync, name, tensor)
            return sync.train(module.training)
        for name, child in module.named_children():
            setattr(module, name, cls.convert_sync_batchnorm(child, process_group))
        return module
