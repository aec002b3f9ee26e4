"""Builds the optional kernel, once for each instruction set. Metadata is in setup.cfg."""

import copy
import os
import platform
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

COMMON_FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-pthread"]
# Hidden symbols keep one instruction set's inline functions out of another's module.
COMMON_FLAGS += ["-fvisibility=hidden", "-fno-wrapv"]
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = [
        *("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"),
        "-mprefer-vector-width=512",
    ]


class BuildKernels(build_ext):
    """Builds the modules side by side, each in its own folder since they share a source file."""

    def build_extensions(self) -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.try_to_build, reversed(self.extensions)))

    def try_to_build(self, extension: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        try:
            builder.build_extension(extension)
        except Exception as error:
            self.warn(f"{extension.name} was not built, so torch.linalg stands in: {error}")


setup(
    ext_modules=[
        Extension(
            f"torchriem.linalg._kernel_{name}",
            sources=["torchriem/linalg/csrc/module.cpp"],
            depends=sorted(glob("torchriem/linalg/csrc/**/*.h", recursive=True)),
            define_macros=[("MODULE_INIT", f"PyInit__kernel_{name}")],
            extra_compile_args=COMMON_FLAGS + flags,
            extra_link_args=["-pthread"],
            libraries=["dl"] if platform.system() == "Linux" else [],
            py_limited_api=True,
            optional=True,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
