import pytest
import torch

from torchriem import nn


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("gaussian", lambda r: (-(r**2) / 2).exp()),
        ("narrow gaussian", lambda r: (-2 * r**2).exp()),
        ("laplacian", lambda r: (-r / 2**0.5).exp()),
    ],
)
def test_inner_products_estimate_the_kernel(kernel, exact):
    x = torch.randn(12, 2, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 3
    z = nn.RandomFeatures(6, 40_000, kernel)(x)
    distances = torch.cdist(x.flatten(1), x.flatten(1))
    torch.testing.assert_close(z @ z.T, exact(distances), atol=0.02, rtol=0)


def test_only_its_seed_decides_the_features():
    x, before = torch.ones(1, 3), torch.get_rng_state()
    a, b, c = (nn.RandomFeatures(3, 7, seed=seed)(x) for seed in (0, 0, 1))
    assert a.shape == (1, 7) and a.equal(b) and not a.equal(c)
    assert torch.get_rng_state().equal(before)


def test_other_features_are_refused():
    with pytest.raises(ValueError, match=r"real features \(N, 3\)"):
        nn.RandomFeatures(3)(torch.ones(2, 4))
