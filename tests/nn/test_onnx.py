"""A user's own network of our layers goes through a plain torch.onnx.export."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from tests.helpers import assert_near, needs_onnx, random_spd, singular_covariances
from torchriem import manifolds, nn
from torchriem.linalg import eigh

pytestmark = [pytest.mark.integration, needs_onnx]


def exported(module, x, **options):
    """The module as a function that onnxruntime runs."""
    import onnxruntime

    graph = torch.onnx.export(module.eval(), (x,), **options).model_proto
    assert not graph.functions and {node.domain for node in graph.graph.node} == {""}
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    return lambda x: session.run(None, {graph.graph.input[0].name: x.numpy()})[0]


def test_a_logarithm_is_scipys_and_nan_out_of_range():
    network = torch.nn.Sequential(nn.BiMap(5, 3), nn.LogEig())
    x, weight = 1e-12 * random_spd(4, 5, dtype=torch.float32), network[0].weight.detach().double()
    x[2] *= -1
    found = exported(network, x)(x)
    assert np.isnan(found[2]).all()
    for k in (0, 1, 3):
        assert_near(found[k], scipy.linalg.logm((weight.T @ x[k].double() @ weight).numpy()), 1e-6)


def test_what_needs_eigenvectors_is_refused():
    class Axes(torch.nn.Module):
        def forward(self, x):
            return eigh(x).eigenvectors

    with pytest.raises(torch.onnx.OnnxExporterError, match="eigh"):
        exported(Axes(), random_spd(2, 3))


@pytest.mark.parametrize("length", [200, pytest.param(2100, marks=pytest.mark.slow)])
def test_filters_are_scipys(length):
    x, bands = torch.randn(2, 2, length), [(8, 12), (20, 30)]
    found = exported(nn.FilterBank(bands, 100), x)(x)
    endless = np.pad(x.double().numpy(), [(0, 0), (0, 0), (2000, 2000)], "reflect")
    for k, band in enumerate(bands):
        sections = scipy.signal.butter(4, band, "bandpass", fs=100, output="sos")
        expected = scipy.signal.sosfiltfilt(sections, endless)[..., 2000:-2000]
        assert_near(found[:, k], expected.copy(), 1e-4)


def matrices():
    return random_spd(6, 5, dtype=torch.float32)


def singular():
    return singular_covariances("short", 6, torch.float32)


def trials():
    return torch.randn(6, 5, 40)


NETWORKS = {
    "SPDNet": (lambda: [nn.SPDNet((5, 4, 3), 2, batch_norm=True)], singular),
    "root": (lambda: [nn.PowEig(0.5)], singular),
    "powers": (lambda: [nn.PowEig(-0.3, learnable=True), nn.SigmoidEig()], matrices),
    "shrinkage": (lambda: [nn.Shrinkage(0, if_singular=0.1), nn.PowerChart(5, 0.3)], singular),
    "Cholesky": (
        lambda: [nn.LieBatchNorm(5), nn.RiemannianLogits(5, 2, manifolds.LogCholesky())],
        matrices,
    ),
    "pooling": (lambda: [nn.CovariancePool(5, 3)], trials),
    "signals": (
        lambda: [nn.CausalFilterBank([(8, 12)], 64), nn.Covariance("oas"), nn.LogVariance()],
        trials,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_layers_with_a_free_batch_size(name):
    build, draw = NETWORKS[name]
    network, x = torch.nn.Sequential(*build()), draw()
    network(x)  # which gives batch norms their statistics
    run = exported(network, x[:3], dynamic_shapes=({0: "batch"},))
    for part in (x, x[:1]):
        assert_near(run(part), network(part), 1e-3)
