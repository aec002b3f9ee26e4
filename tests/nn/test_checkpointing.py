"""Batch norms that read their running statistics, under activation checkpointing."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.helpers import F64, random_spd
from torchriem import nn

each_mode = pytest.mark.parametrize("reentrant", [False, True])
# Each domain is alone in some batch, when it is new or when it is known.
DOMAINS = torch.tensor([[0, 0, 0, 1], [1, 1, 0, 2]])


def gradients_and_state(layer, batches, wrap):
    def twice(a, b):
        return layer(a, DOMAINS[0]).sin().sum() + layer(b, DOMAINS[1]).cos().sum()

    x = batches.clone().requires_grad_()
    for _ in range(2):  # the same batches come again, before the backward pass and after it
        loss = wrap(twice, x[0], x[1]) + 2 * wrap(twice, x[0], x[2])
        layer.training_momentum = 0.6
        loss.backward(retain_graph=True)
        loss.backward()
    return x.grad, layer.weight.grad, layer.state_dict()


@each_mode
@pytest.mark.parametrize("has_momentum", [False, True])
def test_gradients_and_statistics_are_those_without_a_checkpoint(reentrant, has_momentum):
    def layer():
        if has_momentum:
            return nn.MomentumSPDBatchNorm(3, dtype=F64)
        return nn.DomainSPDBatchNorm(3, dispersion=True, dtype=F64)

    x = random_spd(3, 4, 3)
    expected = gradients_and_state(layer(), x, lambda function, *inputs: function(*inputs))
    found = gradients_and_state(layer(), x, lambda *a: checkpoint(*a, use_reentrant=reentrant))
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


@each_mode
def test_a_call_that_cannot_be_recognised_raises(reentrant):
    layer, x = nn.MomentumSPDBatchNorm(3), random_spd(4, 3).requires_grad_()
    y = checkpoint(lambda x: layer(x, 0) * layer(x, 0), x, use_reentrant=reentrant)
    with pytest.raises(RuntimeError, match="cannot tell which call"):
        y.sum().backward()
