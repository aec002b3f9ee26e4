"""Imports geoopt, which needs TorchScript to load, on any torch."""

import importlib
import warnings

import torch


def import_geoopt() -> None:
    """Later releases of torch warn of `torch.jit.script`, and the latest have none."""
    is_gone = not hasattr(torch.jit, "script")
    if is_gone:
        vars(torch.jit)["script"] = lambda function: function
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
            importlib.import_module("geoopt")
    finally:
        if is_gone:
            del vars(torch.jit)["script"]
