"""Builds the optional kernel, once for each instruction set. Metadata is in setup.cfg.

It takes the machine's GCC or Clang. Where there is none, on Windows, and for the wheel of the
target that TORCHRIEM_TARGET names, it takes Zig's, which pip fetches for the build.
"""

import copy
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, os.path.dirname(os.path.abspath(__file__)))
from toolchain import targets, zig


def has_compiler() -> bool:
    if platform.system() == "Windows":  # Microsoft's has no vector types
        return False
    command = shlex.split(os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++")
    try:
        return subprocess.run([*command, "--version"], capture_output=True).returncode == 0
    except OSError:
        return False


# After our own flags, where CXXFLAGS come before them.
EXTRA_FLAGS = shlex.split(os.environ.get("TORCHRIEM_CXXFLAGS", ""))
ASKED = os.environ.get("TORCHRIEM_TARGET")
if ASKED and ASKED not in targets.TARGETS:
    sys.exit(f"TORCHRIEM_TARGET must be one of {', '.join(targets.TARGETS)}, not {ASKED}")
ZIG_TARGET = targets.TARGETS[ASKED] if ASKED else None if has_compiler() else targets.host()


class BuildKernels(build_ext):
    """Builds the modules side by side, each in its own folder since they share a source file."""

    def build_extensions(self) -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.try_to_build, reversed(self.extensions)))

    def get_ext_filename(self, fullname: str) -> str:
        if ZIG_TARGET is None:
            return super().get_ext_filename(fullname)
        suffix = ".pyd" if ZIG_TARGET.system == "Windows" else ".abi3.so"
        return os.path.join(*fullname.split(".")) + suffix

    def try_to_build(self, extension: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name.rpartition("_")[2])
        try:
            if ZIG_TARGET is None:
                return builder.build_extension(extension)
            out, flags = Path(self.get_ext_fullpath(extension.name)), extension.extra_compile_args
            zig.build_module(ZIG_TARGET, extension.sources[0], flags, Path(builder.build_temp), out)
        except Exception as error:
            if ASKED:
                raise
            self.warn(f"{extension.name} was not built, so torch.linalg stands in: {error}")


def kernel(name: str, flags: list[str]) -> Extension:
    return Extension(
        f"torchriem.linalg._kernel_{name}",
        sources=["torchriem/linalg/csrc/module.cpp"],
        depends=sorted(glob("torchriem/linalg/csrc/**/*.h", recursive=True)),
        extra_compile_args=[
            *targets.FLAGS,
            *flags,
            *EXTRA_FLAGS,
            f"-DMODULE_INIT=PyInit__kernel_{name}",
        ],
        extra_link_args=["-pthread"],
        libraries=["dl"] if platform.system() == "Linux" else [],
        py_limited_api=True,
        optional=True,
    )


options: dict[str, Any] = {"bdist_wheel": {"py_limited_api": "cp314"}}
if ASKED:
    options["bdist_wheel"]["plat_name"] = targets.TARGETS[ASKED].wheel_tag
    options["build"] = {"build_base": f"build/wheels/{ASKED}"}
machine = ZIG_TARGET.machine if ZIG_TARGET else platform.machine()
setup(
    ext_modules=[kernel(*pair) for pair in targets.instruction_sets(machine).items()],
    setup_requires=[zig.REQUIREMENT] if ZIG_TARGET else [],
    cmdclass={"build_ext": BuildKernels},
    options=options,
)
