"""Files that are small on disk and huge or endless when read, under a cap on the memory."""

import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io

from tests.helpers import ROOT
from torchriem.data import load

X, Y = np.tile(np.eye(3), (8, 1, 1)), np.arange(8) % 2
CAPPED = """
import pathlib, resource, sys, h5py, openpyxl, scipy.io
from torchriem.data import load
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
for name in sys.argv[2:]:
    try:
        print(len(load(sys.argv[1], labels=name) if name.endswith("xlsx") else load(name)))
    except ValueError as error:
        print(error)
"""


def write_workbook(path, rows, strings=""):
    """With these rows and shared strings as they are given."""
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["label"])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    members["xl/worksheets/sheet1.xml"] = (
        f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
    )
    members["xl/sharedStrings.xml"] = f"<sst {space}>{strings}</sst>"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    members["[Content_Types].xml"] = members["[Content_Types].xml"].replace("</Types>", entry)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the memory in use from /proc")
def test_bombs_are_refused_in_little_memory(tmp_path):
    h5py, zeros = pytest.importorskip("h5py"), zlib.compress(bytes(8 << 20))
    with h5py.File(tmp_path / "packed.h5", "w") as file:
        node = file.create_dataset(
            "X", (128, 1024, 1024), "f8", chunks=(1, 1024, 1024), compression=9
        )
        for k in range(128):
            node.id.write_direct_chunk((k, 0, 0), zeros)
    with h5py.File(tmp_path / "labels.h5", "w") as file:
        file["X"], _ = X, file.create_dataset("y", (10**9,), "i8", chunks=(100,))
    with h5py.File(tmp_path / "chunk.h5", "w") as file:
        file.create_dataset("X", X.shape, "f8", maxshape=(None, 3, 3), chunks=(5 * 10**7, 3, 3))
    with h5py.File(tmp_path / "loops.h5", "w") as file:
        file["X"], file["y"], file["soft"] = X, Y, h5py.SoftLink("/soft")
        for k in range(40):
            file[f"group/{k}"] = file["/"]
    for name, count in (("huge.h5", 10**9), ("large.h5", 3 * 10**6)):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("X", (count, 3, 3), "f8", chunks=(100, 3, 3))
    packed = zlib.compress(np.array([14, 1 << 31], "<u4").tobytes() + bytes(1000))
    scipy.io.savemat(path := tmp_path / "struct.mat", {})
    path.write_bytes(path.read_bytes() + np.array([15, len(packed)], "<u4").tobytes() + packed)
    write_workbook(tmp_path / "strings.xlsx", "", "<si><t>a</t></si>" * 10**6)
    write_workbook(tmp_path / "far.xlsx", '<row><c r="XFD1"><v>1</v></c></row>' * 2000)
    row, text = "<row>" + '<c t="s"><v>0</v></c>' * 100 + "</row>", "<si><t>" + "a" * 32000
    write_workbook(tmp_path / "shared.xlsx", row * 1000, text + "</t></si>")
    np.save(tmp_path / "x.npy", X)
    expected = dict.fromkeys(("packed.h5", "labels.h5", "struct.mat", "strings.xlsx"), "200 times")
    expected |= {"chunk.h5": "in one chunk", "far.xlsx": "its text", "shared.xlsx": "its text"}
    expected |= {"huge.h5": "limit of 16 GiB", "large.h5": "does not fit in the memory"}
    paths = [tmp_path / name for name in ("x.npy", *expected, "loops.h5")]
    command = [sys.executable, "-c", CAPPED, *paths]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert result.returncode == 0, result.stderr
    *messages, count = result.stdout.splitlines()
    for (name, cause), message in zip(expected.items(), messages, strict=True):
        assert name in message and cause in message
    assert count == "8"


def test_links_lead_to_each_folder_once(tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "1.npy", X[0])
        try:
            for k in range(10):
                (tmp_path / name / f"up{k}").symlink_to(tmp_path)
            (tmp_path / f"0{name}").symlink_to(tmp_path / name)
        except OSError:
            pytest.skip("links cannot be made here")
    assert load(tmp_path).y.tolist() == ["a", "b"]


def test_sound_files_are_not_called_damaged(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"], file["y"], file.attrs["other"] = X, [b"f\xfc", b"g"] * 4, h5py.Empty("f")
    assert len(set(load(tmp_path / "a.h5").y)) == 2
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("X", X.shape, "f8", compression=32001, allow_unknown_filter=True)
    (tmp_path / "c.mat").write_text("# Created by Octave 8.4.0\n# name: X\n")
    for name, cause in (("b.h5", "compressed with 32001"), ("c.mat", "Octave's own format")):
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            load(tmp_path / name)
    pytest.importorskip("openpyxl")
    (tmp_path / "d.xlsx").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(ValueError, match="d.xlsx has a password"):
        load(tmp_path / "a.h5", labels=tmp_path / "d.xlsx")
