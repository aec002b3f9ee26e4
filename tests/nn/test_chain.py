"""Layers in a chain against their general paths, which are its twin."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.helpers import F64, assert_near, eps, random_spd, with_spectrum
from torchriem import nn
from torchriem.linalg.internal import Chain
from torchriem.manifolds import SPD

NETWORKS = {
    "plain": {},
    "absolute floor": {"eps": 0.6, "relative": False},
    "relative floor": {"eps": 0.6},
    "batch norm": {"batch_norm": True, "eps": 0.6},
    "no bias": {"batch_norm": True, "momentum": None, "affine": False},
    "detached": {"batch_norm": True, "detach_mean": True},
    "one step": {"batch_norm": True, "steps": 1, "detach_mean": True},
}
each_network = pytest.mark.parametrize("options", NETWORKS.values(), ids=NETWORKS)


def network(dims, dtype=F64, **options):
    model = nn.SPDNet(dims, 3, dtype=dtype, **options)
    for layer in model.features:
        if isinstance(layer, nn.SPDBatchNorm) and layer.affine:
            layer.bias.data = random_spd(layer.num_features, dtype=dtype, spread=0.3)
    return model


def outcome(model, x, order=1):
    inputs = [x.requires_grad_(), *model.parameters()]
    results = [model(x)]
    for _ in range(order):
        loss = sum(result.square().sum() for result in results)
        results += torch.autograd.grad(loss, inputs, create_graph=order > 1)
    return [*results, *(buffer.clone() for buffer in model.buffers())]


def nodes_under(y):
    node, names = y.grad_fn, []
    while node is not None:
        names.append(node.name())
        node = next((parent for parent, _ in node.next_functions if parent is not None), None)
        node = None if "Accumulate" in getattr(node, "name", str)() else node
    return names


def assert_equals_general_path(model, x, monkeypatch, tolerance, order=1):
    twin = copy.deepcopy(model)
    ours = [outcome(model, scale * x, order) for scale in (1, 2)][-1]
    monkeypatch.setattr(Chain, "can_start", lambda x: False)
    theirs = [outcome(twin, scale * x, order) for scale in (1, 2)][-1]
    for pair in zip(ours, theirs, strict=True):
        assert_near(*(part.double() for part in pair), tolerance)


@each_network
@pytest.mark.parametrize(
    ("batch", "dims", "threads"),
    [((3, 7), (7, 5, 3), 3), ((2,), (34, 31), 1)],
    indirect=["threads"],
)
def test_a_network_equals_its_layers(backend, dtype, threads, monkeypatch, options, batch, dims):
    model, x = network(dims, dtype, **options), random_spd(*batch, dims[0], dtype=dtype)
    assert_equals_general_path(model, x, monkeypatch, 5e-4 if dtype == torch.float32 else 1e-8)


@each_network
def test_it_is_one_node(backend, options):
    model, x = network((6, 5, 4), **options), random_spd(9, 6)
    assert (nodes_under(model(x)) == ["_NodeBackward"]) == (backend != "torch")


@each_network
def test_second_derivatives(monkeypatch, options):
    assert_equals_general_path(
        network((5, 4, 3), **options), random_spd(6, 5), monkeypatch, 1e-7, 2
    )


@pytest.mark.parametrize("layer", [nn.ReEig, nn.LogEig])
@pytest.mark.parametrize("relative", [False, True])
def test_floors_against_finite_differences(backend, layer, relative):
    x = with_spectrum(torch.tensor([[-0.1, 0, 0, 1, 3], [0.2, 0.9, 2, 2, 4]], dtype=F64), F64)
    assert torch.autograd.gradcheck(
        layer(0.3, relative), x.requires_grad_(), check_batched_grad=True
    )


def test_what_it_declines_goes_on_by_the_general_path(backend, dtype, monkeypatch):
    model = network((4, 4, 4), dtype, batch_norm=True, eps=0.6)
    for layer in (model.features[0], model.features[4]):
        layer.weight.data = torch.eye(4, dtype=dtype)
    units = torch.logspace(0, -3, 4, dtype=dtype)
    x = units[:, None] * random_spd(8, 4, dtype=dtype) * units
    assert_equals_general_path(model, x, monkeypatch, 1e4 * eps(dtype) + 1e-8)
    monkeypatch.undo()
    x[5] = torch.nan
    with pytest.raises(ValueError, match="matrix 5 is not finite"):
        model(x)


def test_frozen_and_shared_weights(backend):
    model, x = network((4, 4, 4, 3), batch_norm=True, eps=0.6), random_spd(6, 4)
    model.features[4].weight = model.features[0].weight
    expected = torch.autograd.grad(model(x).square().sum(), list(model.parameters()))
    for kept, gradient in zip(model.parameters(), expected, strict=True):
        model.requires_grad_(False), kept.requires_grad_()
        for create_graph in (False, True):
            found = torch.autograd.grad(model(x).square().sum(), kept, create_graph=create_graph)
            assert_near(found[0], gradient, 1e-8)


def test_a_backward_pass_keeps_the_settings_of_its_forward_pass(backend):
    model, x = network((6, 5, 4), batch_norm=True), random_spd(7, 6).requires_grad_()
    loss = model(x).square().sum()
    expected = torch.autograd.grad(loss, x, retain_graph=True)[0]
    model.features[3].eps = model.features[7].eps = 0.9
    model.features[2].steps, model.features[6].detach_mean = 1, True
    assert_near(torch.autograd.grad(loss, x, create_graph=True)[0], expected, 1e-8)


def test_a_zero_sample_under_a_relative_floor_is_named(backend, dtype):
    x = random_spd(6, 5, dtype=dtype)
    x[2] = 0
    with pytest.warns(UserWarning, match="matrix 2 is zero"):
        network((5, 4), dtype)(x)


def test_torchs_older_vmap_is_refused_with_the_way_on(backend):
    model, x = network((4, 3), batch_norm=True), random_spd(3, 4)
    with pytest.raises(NotImplementedError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(model, x, vectorize=True)
    assert_near(torch.func.jacrev(model)(x), torch.autograd.functional.jacobian(model, x), 1e-7)


def test_hooks_and_subclasses_are_called(backend):
    class Doubling(nn.ReEig):
        def forward(self, x):
            return 2 * super().forward(x)

    model, x, seen = network((6, 5, 4)), random_spd(3, 6), []
    model.features[1] = Doubling()
    model.features[2].register_forward_hook(lambda layer, inputs, output: seen.append(inputs[0]))
    model(x)
    assert_near(seen.pop(), 2 * model.features[0](x), 1e-14)
    with torch.nn.modules.module.register_module_forward_hook(lambda layer, *_: seen.append(layer)):
        model(x)
    assert all(any(layer is one for one in seen) for layer in model.features)


def test_changes_in_place_are_caught_and_checkpointing_repeats_it(backend):
    model, x = network((6, 4), eps=0.6), random_spd(3, 6).requires_grad_()
    expected = torch.autograd.grad(model(x).sum(), x)[0]
    again = checkpoint(model, x, use_reentrant=False).sum()
    assert_near(torch.autograd.grad(again, x)[0], expected, 1e-14)
    loss = model(x).sum()
    with torch.no_grad():
        model.features[0].weight.mul_(-1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_the_plain_path_decomposes_a_batch_once_or_twice_for_a_converged_mean(dtype):
    waits = pytest.importorskip("experiments.waits")
    layer, x = nn.SPDBatchNorm(8, dtype=dtype), random_spd(200, 8, dtype=dtype, spread=0.4)
    counts = waits.count(lambda: layer(x.requires_grad_()).square().sum().backward())
    assert 200 <= counts["Matrices decomposed"] < (300 if dtype == torch.float32 else 500)


@pytest.mark.parametrize("head", [torch.nn.Linear(10, 2, bias=False), torch.nn.Linear(10, 9000)])
def test_other_heads(backend, monkeypatch, head):
    model = network((6, 4))
    model.classifier = copy.deepcopy(head).double()
    assert_equals_general_path(model, random_spd(5, 6), monkeypatch, 1e-10)


def test_the_running_mean_moves_along_the_geodesic(backend, dtype):
    layer, (first, second) = nn.SPDBatchNorm(9, 0.3, dtype=dtype), random_spd(2, 9, dtype=dtype)
    layer(first.expand(2, 9, 9)), layer(second.expand(2, 9, 9))
    assert_near(layer.running_mean, SPD().geodesic(first, second, 0.3), 300 * eps(dtype))


def test_a_detached_mean_keeps_no_eigenvectors_of_the_batch():
    def entries_kept(detach_mean):
        sizes, layer = [], nn.SPDBatchNorm(9, detach_mean=detach_mean, dtype=F64)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            layer(x)
        return sum(sizes)

    x = random_spd(200, 9).requires_grad_()
    assert entries_kept(True) <= entries_kept(False) - x.numel()


def each_example(model, x, order):
    """Gradients by vmap over views of the parameters, and by a loop."""

    def loss(parameters, one):
        return torch.func.functional_call(model, parameters, one).square().sum()

    def gradients(value, inputs):
        for _ in range(order):
            found = torch.autograd.grad(value, inputs, create_graph=order > 1)
            value = sum(part.square().sum() for part in found)
        return found

    own = {name: p.detach().requires_grad_() for name, p in model.named_parameters()}
    views = {name: p.expand(len(x), *p.shape) for name, p in own.items()}
    losses = torch.vmap(loss)(views, x.requires_grad_())
    looped = [gradients(loss(own, one), [one, *own.values()]) for one in x]
    found = gradients(losses.sum(), [x, *views.values()])
    return losses, zip(found, map(torch.stack, zip(*looped, strict=True)), strict=True)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("batch", [(1,), (19,), (19, 1), (4, 2)])
@pytest.mark.parametrize("floor", [1e-4, 0.6])
def test_each_example_gets_its_own_gradient(backend, dtype, threads, floor, batch, order):
    model = network((7, 5, 3), dtype, eps=floor)
    losses, pairs = each_example(model, random_spd(*batch, 7, dtype=dtype), order)
    for pair in pairs:
        assert_near(*pair, 2e-3 if dtype == torch.float32 else 1e-10)
    assert ("_NodeBackward" in nodes_under(losses)) == (backend != "torch" and batch[0] == 19)
