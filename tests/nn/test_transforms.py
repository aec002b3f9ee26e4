"""torch.func, compile, export and forked workers on whole networks."""

import copy
import io
import shutil
import subprocess
import sys

import pytest
import torch
from torch.func import functional_call, grad, jvp, vmap

from tests.helpers import F64, assert_near, needs_graphs, random_spd
from torchriem import nn
from torchriem.linalg import _autograd, eigh, powm
from torchriem.optim import RiemannianAdam

pytestmark = pytest.mark.integration
each_floor = pytest.mark.parametrize("eps", [1e-4, 0.8], ids=["clear", "clamping"])


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    if "torch._dynamo" in sys.modules:
        torch.compiler.reset()


def network(eps, **options):
    model = nn.SPDNet((6, 5, 3), 2, eps=eps, dtype=F64, **options)
    model(random_spd(8, 6))
    return model.eval()


def gradients(model, call, x):
    x = x.clone().requires_grad_()
    result = call(x)
    return [result, *torch.autograd.grad(result.sin().sum(), [x, *model.parameters()])]


def assert_same(model, call, x, tolerance=1e-10):
    for pair in zip(gradients(model, call, x), gradients(model, model, x), strict=True):
        assert_near(*pair, tolerance)


@each_floor
@pytest.mark.parametrize("batch_norm", [False, True])
def test_per_sample_gradients_equal_a_loop(eps, batch_norm, monkeypatch):
    model, x = network(eps, batch_norm=batch_norm), random_spd(7, 6)
    parameters = {name: p.detach() for name, p in model.named_parameters()}

    def loss(parameters, sample):
        return functional_call(model, parameters, sample[None]).sin().sum()

    seen, real = [], _autograd.derivative
    monkeypatch.setattr(
        _autograd, "derivative", lambda g, *rest: seen.append(g.shape) or real(g, *rest)
    )
    each = vmap(grad(loss), in_dims=(None, 0))(parameters, x)
    assert seen and all(shape[0] == 7 for shape in seen)
    for i, sample in enumerate(x):
        expected = gradients(model, model, sample[None])[2:]
        for ours, theirs in zip(each.values(), expected, strict=True):
            assert_near(ours[i], theirs, 1e-10)


def test_derivatives_through_vmap_with_views_of_one_weight():
    layer, x = nn.BiMap(4, 3, dtype=F64), random_spd(3, 2, 4).requires_grad_()

    def each(x, weight):
        return vmap(lambda x, w: functional_call(layer, {"weight": w}, x))(
            x, weight.expand(3, 4, 3)
        )

    inputs = x, layer.weight.detach().requires_grad_()
    assert torch.autograd.gradcheck(each, inputs) and torch.autograd.gradgradcheck(each, inputs)


@each_floor
def test_jvp_and_vmap_over_an_inner_axis(eps):
    model, (x, v) = network(eps), random_spd(2, 4, 6)
    assert_near(jvp(model, (x,), (v,))[1], (model(x + 1e-6 * v) - model(x - 1e-6 * v)) / 2e-6, 1e-7)
    assert_near(vmap(model, in_dims=1)(x.transpose(0, 1)), model(x), 1e-12)


@each_floor
@pytest.mark.parametrize("options", [{}, {"batch_norm": True, "dispersion": True}])
@needs_graphs
def test_compiles_to_one_graph(eps, options):
    model = network(eps, **options).train(not options)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for size in (4, 9):
        assert_same(model, compiled, random_spd(size, 6))


@each_floor
@needs_graphs
def test_exports_with_a_dynamic_batch(eps):
    model = network(eps, batch_norm=True)
    shapes = ({0: torch.export.Dim("batch")},)
    buffer = io.BytesIO()
    torch.export.save(
        torch.export.export(model, (random_spd(4, 6),), dynamic_shapes=shapes), buffer
    )
    buffer.seek(0)
    exported, x = torch.export.load(buffer).module(), random_spd(11, 6)
    assert_near(gradients(exported, exported, x)[1], gradients(model, model, x)[1], 1e-10)
    assert_near(exported(x[:1]), model(x[:1]), 1e-12)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
def test_a_trace_does_not_freeze_the_shortcut():
    layer, x = nn.ReEig(0.5), random_spd(3, 4)
    assert_near(
        torch.jit.trace(layer, x + torch.eye(4), check_trace=False)(x / 2), layer(x / 2), 1e-13
    )


def test_training_batch_norm_under_compile():
    model, x = network(1e-4, batch_norm=True).train(), random_spd(9, 6)
    assert_same(model, torch.compile(model, backend="aot_eager"), x)
    assert model.features[2].num_batches_tracked == 3


@pytest.mark.filterwarnings("error:Dynamo")
@needs_graphs
def test_a_whole_training_step_compiles():
    x, models = random_spd(9, 6), [network(1e-4, batch_norm=True).train()]
    models.append(copy.deepcopy(models[0]))

    def step(model, optimizer):
        optimizer.zero_grad()
        model(x).sin().sum().backward()
        optimizer.step()

    for model, call in zip(models, (step, torch.compile(step, backend="aot_eager")), strict=True):
        optimizer = RiemannianAdam(model.parameters(), 0.05, eps=1e-4)
        call(model, optimizer), call(model, optimizer)
    torch.testing.assert_close(*(model.state_dict() for model in models), atol=1e-8, rtol=0)


def test_domain_batch_norm_and_karcher_pool_under_compile():
    x, domains = random_spd(6, 2, 3), torch.tensor([0, 0, 0, 4, 4, 4])
    layer = nn.DomainSPDBatchNorm(3, dtype=F64)

    def function(x):
        return nn.KarcherPool(1)(layer(x, domains))

    for training in (True, False):
        layer.train(training)
        assert_near(torch.compile(function, backend="aot_eager")(x), function(x), 1e-10)


@pytest.mark.parametrize(
    "layer", [nn.SPDBatchNorm(3), nn.KarcherPool(0), nn.Covariance("tyler")], ids=repr
)
@needs_graphs
def test_what_iterates_refuses_to_be_exported(layer):
    x = (
        torch.randn(4, 3, 9)
        if isinstance(layer, nn.Covariance)
        else random_spd(4, 3, dtype=torch.float32)
    )
    with pytest.raises(NotImplementedError, match="cannot be exported"):
        torch.export.export(layer, (x,))


def test_functions_compile():
    def function(x, p):
        return eigh(x).eigenvalues.sum() + powm(x, p).sum() + powm(x, 0.3).sum()

    x, p = random_spd(3, 4).requires_grad_(), torch.tensor(0.4, dtype=F64, requires_grad=True)
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    for pair in zip(
        *(torch.autograd.grad(f(x, p), (x, p)) for f in (compiled, function)), strict=True
    ):
        assert_near(*pair, 1e-12)
    assert_near(
        torch.compile(grad(function), backend="aot_eager")(x, p), grad(function)(x, p), 1e-12
    )


@needs_graphs
def test_compiled_under_autocast():
    model, x = network(1e-4).float(), random_spd(4, 6, dtype=torch.float32)
    with torch.autocast("cpu"):
        result = torch.compile(model, fullgraph=True, backend="aot_eager")(x)
    assert_near(result, model(x), 1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a compiler")
@needs_graphs
def test_inductor():
    model = network(0.8, batch_norm=True)
    assert_same(model, torch.compile(model, fullgraph=True), random_spd(5, 6))


FORKED = """
import torch
from torchriem.linalg import logm
torch.set_num_threads(2)
x = torch.randn(2, 500, 8, 20)
x = x @ x.mT
expected = logm(x)  # starts the thread pool that a fork leaves dead
loader = torch.utils.data.DataLoader(
    x, batch_size=None, collate_fn=logm, num_workers=2, multiprocessing_context="fork", timeout=60
)
assert torch.equal(torch.stack(list(loader)), expected)
"""


def test_forked_data_loader_workers():
    assert subprocess.run([sys.executable, "-c", FORKED], timeout=120).returncode == 0
