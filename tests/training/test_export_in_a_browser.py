"""An exported model under onnxruntime-web. `npm install --prefix build onnxruntime-web` gets it."""

import functools
import http.server
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, needs_onnx
from tests.layouts import rhythms
from torchriem import SPDClassifier
from torchriem.training._export import export

pytestmark = [pytest.mark.slow, needs_onnx]
PACKAGE = Path(
    os.environ.get("TORCHRIEM_TEST_ORT_WEB", ROOT / "build/node_modules/onnxruntime-web")
)
SCRIPT = """async ({values, shape}) => {
    const ort = await import("/dist/ort.wasm.min.mjs");
    const session = await ort.InferenceSession.create("model.onnx");
    const x = new ort.Tensor("float32", Float32Array.from(values), shape);
    const {probabilities, valid} = await session.run({x});
    return [Array.from(probabilities.data), Array.from(valid.data)];
}"""


@pytest.fixture
def site(tmp_path):
    """The address at which this machine alone is served the folder."""
    if not PACKAGE.is_dir():
        pytest.skip(f"onnxruntime-web is not installed at {PACKAGE}")
    (tmp_path / "dist").symlink_to(PACKAGE.resolve() / "dist")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_auto_runs_in_chromium(site, tmp_path):
    api, browser = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not on the path")
    y = np.arange(48) % 2
    x, options = (1e-5 * rhythms(y)).astype(np.float32), {"sfreq": 64, "random_state": 0}
    model = SPDClassifier(front_end="bands:4-20/8;delays:2x1", **options).fit(x, y).model_
    export(model, tmp_path / "model.onnx")
    expected, x[2, 1, 5] = model.predict_proba(x), np.nan
    quiet = ["background-networking", "component-update", "sync", "quic"]
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=browser, args=[f"--disable-{name}" for name in quiet]
        ).new_page()
        page.goto(site)
        found, valid = page.evaluate(SCRIPT, {"values": x.ravel().tolist(), "shape": [*x.shape]})
    is_valid = np.array(valid, bool)
    assert (~is_valid).nonzero()[0].tolist() == [2]
    assert np.abs(np.reshape(found, expected.shape) - expected)[is_valid].max() < 1e-4
