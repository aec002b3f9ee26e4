"""Every public function and layer as a map from a batch of SPD matrices, found by its signature.

A new name joins by itself if its arguments are among `ARGUMENTS`; otherwise a test says so.
"""

import inspect

import pytest
import torch

from tests.helpers import F64, random_spd
from torchriem import linalg, manifolds, nn, stats
from torchriem.nn.internal import Step

N = 6
ARGUMENTS = {
    "num_features": N, "in_features": N, "out_features": 4, "dims": (N, 4), "num_classes": 3,
    "dim": 0, "p": 0.3, "power": 0.5, "k": 2, "size": 5, "seed": 0, "amount": 0.1,
}  # fmt: skip
SIGNAL_LAYERS = (
    "CausalFilterBank", "DelayEmbedding", "FilterBank", "LearnedFilters", "Prototypes", "TimeBasis",
    "TimeWindows", "Wavelets", "Xdawn", "LocalCovariance", "RelativeJoints",
)  # fmt: skip
# tests/nn/test_steps.py has these: they take features or other modules, or only change units.
OTHER_STEPS = (
    "AsCovariance", "BandCovariance", "Cast", "ChannelScale", "Components", "Concatenate",
    "Decimate", "DomainAdaptation", "Ensemble", "FeatureScale", "KernelRidgeHead", "LogVariance",
    "Pipeline", "RandomFeatures", "Rescale", "SpatioTemporalFilters", "TrialWhitening", "Waveform",
    "RandomFeatureHead", "Familiarity", "FewShot", "Population", "StatefulFilter",
)  # fmt: skip
TAKE_NO_MATRICES = {
    "backend", "Clustering", "Solution", "cramer_rao_bound", "fisher_coefficients",
    "map_pose", "point_cloud", "covariance", "Covariance", *SIGNAL_LAYERS, *OTHER_STEPS,
    "CovariancePool",
    "PrincipalGeodesics",
    "JointDiagonalization",
    "PermutationTest", "permutation_test",  # it needs labels, and gives no tensor to differentiate
}  # fmt: skip
BATCH_NORM_OPTIONS = [
    {}, {"method": "newton"}, {"steps": 1, "detach_mean": True}, {"steps": 2}, {"dispersion": True},
]  # fmt: skip
LAYER_OPTIONS = {"PowerChart": {"size": N, "power": 0, "eps": None}, "WideBiMap": {"width": 24}}


def arguments_of(target, skip=0):
    parameters = list(inspect.signature(target).parameters.values())[skip:]
    wanted = [p for p in parameters if p.default is p.empty or p.name == "seed"]
    return {p.name: ARGUMENTS[p.name] for p in wanted if "VAR" not in p.kind.name}


def as_result(value):
    """The tensor that a result stands for; of eigenpairs, the values."""
    for field in ("point", "centroids", "eigenvalues", "scores", "unmixing"):
        value = getattr(value, field, value)
    return value


def of_function(function):
    return lambda x: as_result(function(x, **arguments_of(function, 1)))


def of_layer(kind, training, options):
    def apply(x):
        with torch.random.fork_rng(), torch.inference_mode(False):
            torch.manual_seed(0)
            layer = kind(**arguments_of(kind) | options).to(x.dtype)
        extra = (0,) if "domains" in inspect.signature(layer.forward).parameters else ()
        if isinstance(layer, Step):
            layer.fit(torch.stack([x[0], x[-1]]).detach())
        elif not training and any(True for _ in layer.buffers()):
            layer(torch.stack([x[0], x[-1]]).detach(), *extra)
        return layer.train(training)(x, *extra)

    return apply


def of_method(manifold, name):
    def apply(x):
        values = {"x": x, "y": x.roll(1, 0), "t": 0.3}
        method = getattr(manifold, name)
        parameters = inspect.signature(method).parameters.values()
        return method(*(values[p.name] for p in parameters if p.default is p.empty))

    return apply


def find_subjects():
    subjects = {}
    for module in (linalg, stats):
        for name in sorted(set(module.__all__) - TAKE_NO_MATRICES):
            subjects[name] = of_function(getattr(module, name))
    for name in sorted(set(nn.__all__) - TAKE_NO_MATRICES):
        has_statistics = "momentum" in inspect.signature(getattr(nn, name)).parameters
        for options in BATCH_NORM_OPTIONS if has_statistics else [LAYER_OPTIONS.get(name, {})]:
            if name == "LieBatchNorm" and "dispersion" in options:
                options = {"manifold": manifolds.LogEuclideanSPD()}
            if name == "MomentumSPDBatchNorm":  # it always scales, and by default takes one step
                options = {"steps": None} | {k: v for k, v in options.items() if k != "dispersion"}
            for mode in ("train", "eval") if has_statistics else ("eval",):
                label = "-".join([name, *options, mode]) if has_statistics else name
                subjects[label] = of_layer(getattr(nn, name), mode == "train", options)
    for space in (manifolds.SPD(), manifolds.LogEuclideanSPD(), manifolds.BuresWasserstein()):
        for name in ("dist", "cdist", "logmap", "geodesic", "projx"):
            subjects[f"{space.name}.{name}"] = of_method(space, name)
    return subjects


SUBJECTS = find_subjects()


def over(*, without=(), only=None):
    """Parametrises `name` over the subjects, which are matched by how their names begin."""
    names = [name for name in SUBJECTS if not name.startswith(tuple(without))]
    return pytest.mark.parametrize("name", [n for n in names if n.startswith(only or "")])


def matrices(dtype=F64):
    """Exact in float32, so that both precisions see the same numbers."""
    return random_spd(8, N, dtype=torch.float32).to(dtype)


def in_units(x, units):
    units = torch.as_tensor(units, dtype=x.dtype)
    return x * units[:, None] * units
