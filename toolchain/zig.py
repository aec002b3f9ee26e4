"""Compiles with the Clang of the `ziglang` package, which runs anywhere and builds for any target.

python -m toolchain.zig TARGET INSTRUCTION_SET SOURCE PROGRAM builds a program.
"""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from toolchain.targets import FLAGS, TARGETS, Target, instruction_sets

REQUIREMENT = "ziglang~=0.17.1"


def _zig(*arguments: str | Path) -> None:
    command = [sys.executable, "-m", "ziglang", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{result.stderr[-4000:]}")


def _python_headers(folder: Path) -> Path:
    """The stable interface is the same everywhere, but for the platform's own pyconfig.h."""
    headers = shutil.copytree(sysconfig.get_path("include"), folder / "include", dirs_exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("pyconfig.h"), headers / "pyconfig.h")
    return headers


def _import_library(compiled: Path) -> Path:
    """Windows needs to know at link time that Python's functions come from python3.dll."""
    names = sorted(set(re.findall(rb"__imp_(_?Py\w+)", compiled.read_bytes())))
    listing, library = compiled.with_name("python3.def"), compiled.with_name("python3.lib")
    listing.write_bytes(b"\n".join([b"LIBRARY python3.dll", b"EXPORTS", *names, b""]))
    _zig("dlltool", "-m", "i386:x86-64", "-d", listing, "-l", library)
    return library


def build_module(target: Target, source: str, flags: list[str], folder: Path, out: Path) -> None:
    """A Python extension, with its own C++ runtime inside."""
    compiler, compiled = ["c++", "-target", target.triple], folder / "module.o"
    _zig(*compiler, *flags, "-fPIC", f"-I{_python_headers(folder)}", "-c", source, "-o", compiled)
    extras: list[str | Path]
    if target.system == "Windows":
        extras = [_import_library(compiled)]
    elif target.system == "Darwin":
        extras = ["-undefined", "dynamic_lookup"]
    else:  # or torch's `operator new` would replace ours, and throw what ours cannot catch
        (folder / "exports.map").write_text("{ global: PyInit_*; local: *; };", encoding="ascii")
        extras = [f"-Wl,--version-script,{folder / 'exports.map'}"]
    linked = folder / out.name  # the linker leaves other files beside it
    _zig(*compiler, "-O3", "-shared", "-s", compiled, *extras, "-o", linked)
    out.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(linked, out)


if __name__ == "__main__":
    name, instruction_set, source, program = sys.argv[1:]
    chosen = TARGETS[name]
    flags = FLAGS + instruction_sets(chosen.machine)[instruction_set]
    _zig("c++", "-target", chosen.triple, *flags, source, "-o", program)
