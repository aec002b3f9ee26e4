"""Huang and Van Gool's network, with Brooks' batch normalisation as an option."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import is_recording, is_transformed, never_compiled, without_autocast
from torchriem._torch_private import is_hooked
from torchriem.linalg.internal import Chain, at_least_float32
from torchriem.nn._batch_norm import SPDBatchNorm
from torchriem.nn._bimap import BiMap, DriftWatch
from torchriem.nn._chained import can_bypass, through, value_of
from torchriem.nn._eigenvalue_layers import LogEig, ReEig
from torchriem.nn._module import require_positive
from torchriem.nn._vectorize import Vectorize

# A barycentre needs definite input, so singular matrices get this relative floor before it.
_FLOOR_BEFORE_NORM = 1e-6


class SPDNet(nn.Module):
    """Blocks of BiMap, batch norm and ReEig, then LogEig, Vectorize and a linear classifier.

    It maps (..., dims[0], dims[0]) to logits (..., num_classes); `features` is all but the
    classifier. `eps` and `relative` are ReEig's, and any other option is SPDBatchNorm's.
    With `bands` it takes (..., bands, n, n), with weights and statistics for each band.
    A complex `dtype` takes Hermitian input. The whole network runs in float32 or better.

    Huang and Van Gool, "A Riemannian network for SPD matrix learning", AAAI 2017.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, nn
        >>> model = nn.SPDNet((8, 6, 4), num_classes=3, batch_norm=True)
        >>> x = manifolds.SPD().random(16, 8, 8)
        >>> model.features(x).shape, model(x).shape
        (torch.Size([16, 10]), torch.Size([16, 3]))
    """

    def __init__(
        self,
        dims: Sequence[int],
        num_classes: int,
        *,
        batch_norm: bool = False,
        eps: float = 1e-4,
        relative: bool = True,
        bands: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **batch_norm_options: Any,
    ) -> None:
        super().__init__()
        if len(dims) < 1:
            raise ValueError("dims must hold the input size, and then each block's output size")
        require_positive(num_classes=num_classes, dims=min(dims))
        if batch_norm_options and not batch_norm:
            raise TypeError(
                f"SPDNet got {', '.join(batch_norm_options)}: further options are SPDBatchNorm's, "
                "and need batch_norm=True"
            )
        self.dims, self.num_classes = tuple(dims), num_classes
        where: dict[str, Any] = {"device": device, "dtype": dtype}
        layers: list[nn.Module] = []
        watch = DriftWatch()
        for size, next_size in itertools.pairwise(dims if len(dims) > 1 else [dims[0]] * 2):
            layers.append(
                BiMap(size, next_size, filters=bands, depthwise=bands is not None, **where)
            )
            layers[-1]._watch = watch  # type: ignore[assignment]
            if batch_norm:
                layers.append(ReEig(_FLOOR_BEFORE_NORM, relative=True))
                layers.append(SPDBatchNorm(next_size, bands=bands, **batch_norm_options, **where))
            layers.append(ReEig(eps, relative))
        layers[-1:] = [LogEig(eps, relative), Vectorize()]
        layers += [] if bands is None else [nn.Flatten(-2)]
        self.features = nn.Sequential(*layers)
        n, dtype = dims[-1], dtype or torch.get_default_dtype()
        width = (bands or 1) * (n * n if dtype.is_complex else n * (n + 1) // 2)
        self.classifier = nn.Linear(width, num_classes, device=device, dtype=dtype.to_real())

    def reset_parameters(self) -> None:
        for layer in (*self.features, self.classifier):
            if hasattr(layer, "reset_parameters"):
                layer.reset_parameters()

    def forward(self, x: Tensor) -> Tensor:
        x = at_least_float32(x) if isinstance(x, Tensor) else x
        if Chain.can_start(x) and can_bypass(self.features):
            return _in_a_chain(x, self.features, self.classifier)
        logits = _for_each_example(x, self.features, self.classifier) if is_transformed() else None
        return _classify(self.features(x), self.classifier) if logits is None else logits


@never_compiled
def _in_a_chain(x: Tensor, features: nn.Sequential, classifier: Any) -> Tensor:
    *body, last = features
    output = through(body, x)
    if (
        isinstance(output, Chain)
        and _is_stock_head(last, classifier)
        and output.head(classifier.weight, classifier.bias, _head)
    ):
        return output.result()
    return _classify(last(value_of(output)), classifier)


def _is_stock_head(last: nn.Module, classifier: nn.Module) -> bool:
    if type(last) is not Vectorize or type(classifier) is not nn.Linear:
        return False
    return classifier.bias is not None and not (is_hooked(last) or is_hooked(classifier))


def _for_each_example(x: Tensor, features: Any, classifier: Any) -> Tensor | None:
    """The logits as one chain beneath vmap, as private training calls the network; or None."""
    if is_recording() or not (isinstance(x, Tensor) and can_bypass(features)):
        return None
    *body, last = features
    if any(type(layer) not in (BiMap, ReEig, LogEig) or is_hooked(layer) for layer in body):
        return None
    if not _is_stock_head(last, classifier):
        return None
    head = classifier.weight, classifier.bias

    def extend(chain: Chain) -> bool:
        return all(layer._join(chain) for layer in body) and chain.head(*head, _head)

    weights = [layer.weight for layer in body if type(layer) is BiMap]
    return Chain.of_examples(x, [*weights, *head], extend)


@without_autocast
def _head(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return nn.functional.linear(Vectorize().forward(x), weight, bias)


@without_autocast
def _classify(features: Tensor, classifier: nn.Module) -> Tensor:
    if not isinstance(classifier, nn.Linear):  # the user's own head
        return classifier(features)
    if features.shape[-1] != classifier.in_features:
        raise ValueError(
            f"the classifier takes {classifier.in_features} features, not {features.shape[-1]}; "
            "Hermitian input needs an SPDNet with a complex dtype"
        )
    if features.dtype == classifier.weight.dtype:
        return classifier(features)
    return nn.functional.linear(features, *(p.to(features.dtype) for p in classifier.parameters()))
