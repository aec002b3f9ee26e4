"""Whatever works on torch.nn works on every public module."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import geoopt
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

from tests.helpers import F64, assert_near, random_spd
from tests.laws.subjects import OTHER_STEPS, SIGNAL_LAYERS
from torchriem import nn
from torchriem.optim import RiemannianAdam

BUILDERS = {
    "BiMap": lambda **where: nn.BiMap(4, 3, **where),
    "Covariance": lambda **_: nn.Covariance("oas"),
    "CovariancePool": lambda **where: nn.CovariancePool(2, 2, **where),
    "DomainSPDBatchNorm": lambda **where: nn.DomainSPDBatchNorm(4, dispersion=True, **where),
    "ExpEig": lambda **_: nn.ExpEig(),
    "KarcherPool": lambda **_: nn.KarcherPool(1),
    "LieBatchNorm": lambda **where: nn.LieBatchNorm(4, **where),
    "LogEig": lambda **_: nn.LogEig(),
    "LogEuclideanPool": lambda **_: nn.LogEuclideanPool(1),
    "MomentumSPDBatchNorm": lambda **where: nn.MomentumSPDBatchNorm(4, **where),
    "NormalizeCovariance": lambda **_: nn.NormalizeCovariance("diagonal"),
    "PowEig": lambda **_: nn.PowEig(0.3),
    "PowerChart": lambda **where: nn.PowerChart(4, 0.2, **where),
    "ReEig": lambda **_: nn.ReEig(0.7),
    "RiemannianLogits": lambda **where: nn.RiemannianLogits(4, 3, **where),
    "SPDBatchNorm": lambda **where: nn.SPDBatchNorm(4, **where),
    "SPDNet": lambda **where: nn.SPDNet((4, 3, 2), 2, batch_norm=True, **where),
    "Shrinkage": lambda **_: nn.Shrinkage(0.01, if_singular=0.1),
    "SigmoidEig": lambda **_: nn.SigmoidEig(),
    "SyncSPDBatchNorm": lambda **where: nn.SyncSPDBatchNorm(4, dispersion=True, **where),
    "Vectorize": lambda **_: nn.Vectorize(),
    "WideBiMap": lambda **where: nn.WideBiMap(4, (1, 2), 12, **where),
}
FITTED = ("Recenter", "TangentSpace")  # they have no tensors before `fit`
pytestmark = pytest.mark.parametrize(
    "name", sorted({*nn.__all__} - {*SIGNAL_LAYERS, *OTHER_STEPS, *FITTED})
)


def run(module, x):
    return module(x, 3) if isinstance(module, nn.DomainSPDBatchNorm) else module(x)


def batch(dtype=torch.float32):
    return random_spd(3, 2, 4, dtype=dtype)


def train(module, x, steps=3):
    parameters = list(module.parameters())
    if not parameters:
        return module.eval()
    optimizer = RiemannianAdam(parameters, 0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=10)
    for _ in range(steps):
        optimizer.zero_grad()
        run(module.train(), x).real.sin().sum().backward()
        optimizer.step()
        schedule.step()
    return module.eval()


def curved(module):
    return {k: p for k, p in module.named_parameters() if isinstance(p, geoopt.ManifoldParameter)}


def saved(value, weights_only):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=weights_only)


def test_copies_give_the_same_output_and_train_on_their_manifolds(name):
    x = batch()
    original = train(BUILDERS[name](), x)
    loaded, assigned = BUILDERS[name](), BUILDERS[name](device="meta")
    emptied = BUILDERS[name](device="meta").to_empty(device="cpu")
    for module in (loaded, assigned, emptied):
        module.load_state_dict(saved(original.state_dict(), True), assign=module is assigned)
    copies = [copy.deepcopy(original), pickle.loads(pickle.dumps(original)), saved(original, False)]
    for module in (*copies, loaded, assigned, emptied, copy.deepcopy(original).double()):
        assert_near(run(module.eval(), x), run(original, x), 1e-5)
        assert curved(train(module, x)).keys() == curved(original).keys()
        assert all(p.manifold.check_point_on_manifold(p) for p in curved(module).values())


def test_meta_initialisation_and_reset(name):
    with torch.device("meta"):
        module = BUILDERS[name]()
    module.to_empty(device="cpu")
    for part in module.modules():
        getattr(part, "reset_parameters", lambda: None)()
    assert all(p.manifold.check_point_on_manifold(p) for p in curved(module).values())
    assert run(module, batch()).isfinite().all()
    assert repr(module).startswith(name + "(")


@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex64])
def test_dtype_is_followed(name, kind):
    module = train(BUILDERS[name](dtype=kind), batch(kind))
    assert run(module, batch(kind)).real.dtype == kind.to_real()
    assert all(p.real.dtype == kind.to_real() for p in module.parameters())


@pytest.mark.parametrize("training", [False, True])
def test_autocast_changes_nothing(name, training):
    x = batch().bfloat16()
    module = train(BUILDERS[name](), x).train(training)
    expected = run(copy.deepcopy(module), x.float())
    with torch.autocast("cpu"):
        result = run(module, x.requires_grad_())
    assert result.dtype == torch.float32 and torch.equal(result, expected)
    assert torch.autograd.grad(result.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("training", [False, True])
def test_inference_mode_strides_and_empty_batches(name, training):
    x = batch()
    module = train(BUILDERS[name](), x).train(training)
    twins = [copy.deepcopy(module) for _ in range(2)]  # a call may move running statistics
    with torch.inference_mode():
        expected = run(module, x)
    scattered = torch.stack([x, x], -1)[..., 0].transpose(0, 1).contiguous().transpose(0, 1)
    for twin, strided in zip(twins, (scattered, torch.stack([x, x], -1)[..., 1]), strict=True):
        assert_near(run(twin, strided), expected, 1e-6)
    empty = x[:0].requires_grad_()
    result = run(module, empty)
    result.sum().backward()
    assert result.shape == (0, *expected.shape[1:]) and empty.grad.shape == empty.shape


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(name, reentrant):
    module, x = BUILDERS[name](), batch().requires_grad_()
    twin = copy.deepcopy(module)
    (expected,) = torch.autograd.grad(run(twin, x).sin().sum(), x)
    checkpoint(run, module, x, use_reentrant=reentrant).sin().sum().backward()
    assert_near(x.grad, expected, 1e-6)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


@pytest.mark.parametrize("kind", [F64, torch.complex128])
@pytest.mark.parametrize("identity", [False, True])
def test_derivatives_in_input_and_parameters(name, kind, identity):
    module = train(BUILDERS[name](dtype=kind), batch(kind))
    x = torch.eye(4, dtype=kind).repeat(1, 2, 1, 1) if identity else batch(kind)[:1]
    names = [key for key, _ in module.named_parameters()]
    inputs = [tensor.detach().clone().requires_grad_() for tensor in (x, *module.parameters())]

    def call(x, *parameters):
        arguments = (x, 3) if isinstance(module, nn.DomainSPDBatchNorm) else x
        return functional_call(module, dict(zip(names, parameters, strict=True)), arguments)

    assert gradcheck(call, inputs, fast_mode=True)
    assert gradgradcheck(call, inputs, fast_mode=True)


def test_calls_from_several_threads(name):
    module = train(BUILDERS[name](), batch())
    inputs = [random_spd(150, 2, 4, dtype=torch.float32) for _ in range(6)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda x: run(module, x), inputs))
    assert all(torch.equal(y, run(module, x)) for x, y in zip(inputs, results, strict=True))


@pytest.mark.parametrize("training", [False, True])
def test_meta_and_fake_tensors(name, training):
    expected = run(BUILDERS[name](), batch()).shape
    x = torch.empty(3, 2, 4, 4, device="meta", requires_grad=True)
    result = run(BUILDERS[name](device="meta").train(training), x)
    result.sum().backward()
    assert result.is_meta and result.shape == expected and x.grad.shape == x.shape
    with FakeTensorMode():
        assert run(BUILDERS[name]().train(training), torch.empty(3, 2, 4, 4)).shape == expected


def test_no_tensor_is_made_on_the_default_device_or_in_float64(name):
    """With `meta` as the default device, any tensor that ignores the input's device fails."""

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) not in (F64, torch.complex128), function
            return result

    module, x = BUILDERS[name](), batch().requires_grad_()
    with torch.device("meta"), Watch():
        run(module, x).sum().backward()
        assert run(module.eval(), x).isfinite().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_agrees_with_the_cpu(name):
    module, x = BUILDERS[name](dtype=F64), batch(F64)
    on_device = train(copy.deepcopy(module).cuda(), x.cuda())
    assert_near(run(on_device, x.cuda()).cpu(), run(train(module, x), x), 1e-7)
