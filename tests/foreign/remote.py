"""A kernel module whose operations run in driver.cpp, built for another system."""

import ctypes
import functools
import shlex
import subprocess

import torch


class RemoteKernel:
    def __init__(self, command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(shlex.split(command), **pipes)

    def __getattr__(self, operation):
        return functools.partial(self.call, operation)

    def call(self, operation, entry, threads, **arguments):
        given = {name: value for name, value in arguments.items() if value is not None}
        send, answer = self.process.stdin, self.process.stdout
        send.write(f"{operation} {entry} {threads} {len(given)}\n".encode())
        for name, value in given.items():
            if not isinstance(value, torch.Tensor):
                send.write(f"{name} -1 {float(value)!r}\n".encode())
                continue
            dense, shape = value.contiguous(), " ".join(map(str, value.shape))
            send.write(f"{name} {value.ndim} {shape} {dense.nbytes}\n".encode())
            send.write(ctypes.string_at(dense.data_ptr(), dense.nbytes))
        send.flush()
        while (line := answer.readline().decode().strip()) in given:
            out = given[line]
            ctypes.memmove(out.data_ptr(), answer.read(out.nbytes), out.nbytes)
        if not line.startswith("failures"):
            raise RuntimeError(line or "the driver has ended")
        return int(line.split()[1])

    def close(self):
        self.process.communicate()
        assert self.process.returncode == 0
