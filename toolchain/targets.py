"""The platforms that get a wheel, and the compiler's flags for each instruction set."""

import platform
from typing import NamedTuple

FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fno-wrapv"]
# Hidden symbols keep one instruction set's inline functions out of another's module.
FLAGS += ["-fvisibility=hidden"]
_X86_SETS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"],
}


class Target(NamedTuple):
    system: str
    machine: str
    triple: str  # as Zig names it
    wheel_tag: str


TARGETS = {
    "linux-x86_64": Target("Linux", "x86_64", "x86_64-linux-gnu.2.17", "manylinux_2_17_x86_64"),
    "linux-aarch64": Target("Linux", "aarch64", "aarch64-linux-gnu.2.17", "manylinux_2_17_aarch64"),
    "macos-arm64": Target("Darwin", "arm64", "aarch64-macos.11.0", "macosx_11_0_arm64"),
    "windows-x64": Target("Windows", "AMD64", "x86_64-windows-gnu", "win_amd64"),
}


def host() -> Target | None:
    here = platform.system(), platform.machine()
    if here[0] == "Linux" and platform.libc_ver()[0] != "glibc":
        return None
    return next((target for target in TARGETS.values() if target[:2] == here), None)


def instruction_sets(machine: str) -> dict[str, list[str]]:
    return {"baseline": []} | (_X86_SETS if machine.lower() in ("x86_64", "amd64") else {})
