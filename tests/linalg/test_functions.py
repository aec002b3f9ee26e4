import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

from tests.helpers import F64, assert_near, eps, random_spd, singular_covariances, with_spectrum
from torchriem.linalg import expm, invsqrtm, logm, powm, sqrtm

FUNCTIONS = {
    "logm": (logm, scipy.linalg.logm),
    "expm": (expm, scipy.linalg.expm),
    "sqrtm": (sqrtm, scipy.linalg.sqrtm),
    "invsqrtm": (invsqrtm, lambda a: np.linalg.inv(scipy.linalg.sqrtm(a))),
    "powm 0.3": (lambda x: powm(x, 0.3), lambda a: scipy.linalg.fractional_matrix_power(a, 0.3)),
    "powm -1.7": (lambda x: powm(x, -1.7), lambda a: scipy.linalg.fractional_matrix_power(a, -1.7)),
    "powm 2": (lambda x: powm(x, 2), lambda a: a @ a),
}
TIES = [[1, 1, 1], [2, 2, 0.5], [1, 1 + 1e-9, 1 + 1e-5], [0.4, 1, 3]]
each_function = pytest.mark.parametrize("name", FUNCTIONS)


@each_function
def test_values_match_scipy(backend, dtype, name):
    ours, reference = FUNCTIONS[name]
    x = random_spd(5, 6, dtype=dtype, spread=0.5)
    result = ours(x)
    assert result.dtype == dtype and torch.equal(result, result.mT)
    assert_near(result, np.stack([reference(a) for a in x.double().numpy()]).real, 200 * eps(dtype))


@each_function
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-4, 0.3, 0.45, 1.5])
def test_gradient_is_accurate_as_eigenvalues_meet(backend, dtype, name, gap):
    """The derivative of f at X along G is the corner of f([[X, G], [0, X]])."""
    ours, reference = FUNCTIONS[name]
    x = with_spectrum([1, 1 + gap, 2, 2 + 2 * gap], dtype).requires_grad_()
    direction = with_spectrum([1, -1, 0.5, 0], dtype)
    ours(x).backward(direction)
    a, g = x.detach().double().numpy(), direction.double().numpy()
    corner = reference(np.block([[a, g], [0 * a, a]]))[:4, 4:].real
    assert_near(x.grad, corner, 500 * eps(dtype))


@each_function
@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_first_and_second_derivatives_at_ties(name, kind):
    x = with_spectrum(TIES, kind).requires_grad_()
    function = FUNCTIONS[name][0]
    assert gradcheck(function, x, check_forward_ad=True, check_batched_grad=kind == F64)
    assert gradgradcheck(function, x, check_fwd_over_rev=True, fast_mode=True)


def test_gradients_at_the_identity(dtype):
    for function, expected in ((logm, 1.0), (sqrtm, 0.5)):
        x = torch.eye(4, dtype=dtype, requires_grad=True)
        function(x).sum().backward()
        assert_near(x.grad, torch.full((4, 4), expected), 4 * eps(dtype))


def test_learnable_exponent():
    x = with_spectrum(TIES).requires_grad_()
    p = torch.tensor([0.5, -1.0, 0.0, 2.0], dtype=F64, requires_grad=True)
    assert_near(powm(x, p)[1], torch.linalg.inv(x[1]), 1e-14)
    assert gradcheck(powm, (x, p))
    assert gradgradcheck(powm, (x, p), fast_mode=True)


def test_exponential_of_an_indefinite_matrix(dtype):
    result = expm(torch.tensor([-1.0, 2.0], dtype=dtype).diag())
    assert_near(result, np.diag(np.exp([-1, 2])), 4 * eps(dtype))


@pytest.mark.parametrize("scale", [1e-26, 1e-12, 1e11])
def test_logarithm_follows_units(backend, dtype, scale):
    x = random_spd(3, 5, dtype=dtype).requires_grad_()
    direction = random_spd(3, 5, dtype=dtype)
    plain, scaled = logm(x), logm(scale * x)
    assert_near(scaled, plain + np.log(scale) * torch.eye(5, dtype=F64), 20 * eps(dtype))
    gradients = [torch.autograd.grad(y, x, direction)[0] for y in (plain, scaled)]
    assert_near(*gradients, 100 * eps(dtype))


def test_input_outside_the_domain_is_named(backend, dtype):
    x = random_spd(6, 3, dtype=dtype)
    x[4] = -x[4]
    for function in (logm, sqrtm, invsqrtm):
        needed = "semidefinite" if function is sqrtm else "definite"
        cause = f"^{function.__name__}: matrix 4 is not positive {needed}: it has the eigenvalue -"
        with pytest.raises(ValueError, match=cause):
            function(x)
    with pytest.raises(ValueError, match=r"^powm with a tensor exponent: .* singular .* shrink"):
        powm(torch.ones(2, 2, dtype=dtype), torch.tensor(0.5))


@pytest.mark.parametrize(
    ("function", "half"), [(sqrtm, torch.bfloat16), (logm, torch.bfloat16), (logm, torch.float16)]
)
def test_a_refusal_names_half_precision_only_where_it_is_the_cause(function, half):
    x = with_spectrum([[1.0] * 12 + [1e-5] * 12] * 8, torch.float32)
    function(x)
    with pytest.raises(ValueError, match="entries are in half precision"):
        function(x.to(half))
    with pytest.raises(ValueError, match=r"eigenvalue -1\. If it is a noisy"):
        function(torch.tensor([-1.0, 2.0], dtype=half).diag())


def test_square_root_of_singular_matrices(dtype):
    x = singular_covariances("short", 30, dtype)
    assert_near(sqrtm(x) @ sqrtm(x), x, 50 * eps(dtype))


@pytest.mark.parametrize("p", [0.1, 0.5, 1.5])
@pytest.mark.parametrize("kind", ["short", "flat channel", "units"])
def test_powers_of_a_singular_gram_matrix_match_the_svd_of_its_factor(backend, dtype, p, kind):
    factor, weights = torch.randn(20, 7, 3, dtype=F64), torch.randn(7, 7, dtype=F64)
    factor[:, 0] *= {"short": 1, "flat channel": 0, "units": 1e-3}[kind]
    own, wide = factor.to(dtype, copy=True).requires_grad_(), factor.requires_grad_()
    vectors, singular, _ = torch.linalg.svd(wide, full_matrices=False)
    expected, result = vectors * singular[:, None] ** (2 * p) @ vectors.mT, powm(own @ own.mT, p)
    assert_near(result, expected, 100 * eps(dtype))
    (gradient,) = torch.autograd.grad((result * weights).sum(), own)
    assert_near(
        gradient, torch.autograd.grad((expected * weights).sum(), wide)[0], 1e3 * eps(dtype)
    )


@pytest.mark.parametrize("p", [0.3, 0.5, 1.5])
def test_higher_derivatives_at_a_constant_rank(p):
    def power(factor):
        return powm(factor @ factor.mT, p)

    factor = torch.randn(4, 2, dtype=F64, requires_grad=True)
    assert gradcheck(power, factor, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(power, factor, fast_mode=True)
    assert not grad(lambda x: powm(x, p).sum())(torch.zeros(3, 3)).any()


def test_a_tiny_eigenvalue_of_a_valid_matrix_is_no_zero(backend):
    x = with_spectrum([[1, 0.5, 2e-6]] * 10, torch.float32).requires_grad_()
    (gradient,) = torch.autograd.grad(sqrtm(x).diagonal(0, 1, 2).sum(), x)
    assert_near(gradient, invsqrtm(x.double()) / 2, 1e-4)


@each_function
def test_torch_func_agrees_with_autograd(name):
    function = FUNCTIONS[name][0]
    x, direction = with_spectrum(TIES), random_spd(4, 3)

    def cost(a):
        return function(a).sin().sum()

    leaf = x.clone().requires_grad_()
    cost(leaf).backward()
    assert_near(vmap(grad(cost))(x), leaf.grad, 1e-13)
    assert_near(vmap(function, in_dims=2)(x.permute(1, 2, 0)), function(x), 1e-14)
    assert_near(jvp(cost, (x,), (direction,))[1], (leaf.grad * direction).sum(), 1e-13)
    expected = torch.autograd.functional.hessian(cost, x[1])
    for second in (hessian(cost), jacrev(jacrev(cost)), jacrev(jacfwd(cost))):
        assert_near(second(x[1]), expected, 1e-9)


def test_derivatives_that_are_not_implemented_raise():
    x = random_spd(3).requires_grad_()
    with pytest.raises(NotImplementedError, match="nested"):
        jacfwd(jacfwd(logm))(x)
    (first,) = torch.autograd.grad(logm(x).sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="third derivative"):
        torch.autograd.grad(second.sum(), x)


def test_hessian_vector_product_by_double_backward():
    x, v = random_spd(3), random_spd(3)

    def cost(a):
        return logm(a).pow(3).sum()

    functional = torch.autograd.functional
    assert_near(functional.hvp(cost, x, v)[1], functional.vhp(cost, x, v)[1], 1e-10)


def test_half_precision_runs_in_float32():
    x = random_spd(3, 4, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        result = logm(x)
    assert torch.equal(result, logm(x.float()))


@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
@pytest.mark.integration
def test_operators_pass_opcheck(kind):
    x = random_spd(5, 4, dtype=kind).requires_grad_()
    operators = torch.ops.torchriem
    if not kind.is_complex:  # a complex eigenvector's phase is arbitrary
        torch.library.opcheck(operators.eigh, (x,))
    for identity in (("logm", []), ("powm", [0.3]), ("ReEig", [])):
        torch.library.opcheck(operators.matrix_function, (x, *identity))
    _, values, rows = operators.matrix_function(x.detach(), "logm", [])
    arguments = (x, random_spd(5, 4, dtype=kind), values, rows, "logm", [])
    torch.library.opcheck(operators.matrix_function_derivative, arguments)
