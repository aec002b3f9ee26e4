"""A torch without the private names costs speed, and neither the import nor a right result."""

import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT, assert_near
from torchriem import _torch_private

WORK = """
import functools, importlib, sys, torch, torch._dynamo

# Torch itself needs the names, so they are gone only while torchriem looks for them.
hidden, look_up = set(sys.argv[2:]), importlib.import_module

class Hiding:
    def __init__(self, value, path):
        self.value, self.path = value, path

    def __getattr__(self, name):
        path, value = self.path + name, getattr(self.value, name)
        if path in hidden:
            raise AttributeError(name)
        return Hiding(value, path + ".") if any(h.startswith(path + ".") for h in hidden) else value

def hiding(name, *rest):
    is_ours = sys._getframe(1).f_code.co_name == "_find"
    return Hiding(look_up(name), name + ":") if is_ours else look_up(name, *rest)

importlib.import_module = hiding
import torchriem
from torchriem import _torch_private, linalg, nn, optim
assert bool(_torch_private.MISSING) == bool(hidden), _torch_private.MISSING
assert not hidden & set(_torch_private.FOUND)

torch.manual_seed(0)
x = torchriem.manifolds.SPD().random(12, 5, 5, dtype=torch.float64)
model = nn.SPDNet((5, 4, 3), 2, batch_norm=True, dtype=torch.float64)
optimizer = optim.RiemannianAdam(model.parameters(), lr=0.1)
for _ in range(2):
    optimizer.zero_grad()
    model(x).square().sum().backward()
    optimizer.step()
with torch.autocast("cpu"):
    results = [model.eval()(x.float()).double().round(decimals=3)]
results.append(torch.func.vmap(torch.func.grad(lambda x: model(x).sum()))(x))
results.append(torch.func.vmap(torchriem.karcher_mean)(x.view(3, 4, 5, 5)))
with torch.autograd.forward_ad.dual_level():
    dual = linalg.logm(torch.autograd.forward_ad.make_dual(x, x.flip(0)))
    results.append(torch.autograd.forward_ad.unpack_dual(dual).tangent)
x[7] = -x[7]
try:
    torch.func.vmap(nn.SPDBatchNorm(5).eval())(x)
except ValueError as error:
    assert "matrix 7 is not positive definite" in str(error)
    torch.save([result.detach() for result in results], sys.argv[1])
"""


def test_this_torch_has_every_name():
    assert not _torch_private.MISSING


@pytest.mark.integration
def test_results_are_the_same_without_any(tmp_path):
    for name, hidden in (("with", []), ("without", _torch_private.FOUND)):
        subprocess.run([sys.executable, "-c", WORK, tmp_path / name, *hidden], check=True, cwd=ROOT)
    for pair in zip(torch.load(tmp_path / "without"), torch.load(tmp_path / "with"), strict=True):
        assert_near(*pair, 1e-8)
