"""Federated training of models whose parameters lie on manifolds."""

from torchriem.federated._client import Client
from torchriem.federated._fit import fit
from torchriem.federated._plan import Plan, Reply, Request
from torchriem.federated._server import QuorumError, Server
from torchriem.federated._simulate import Simulation, simulate

__all__ = [
    "Client",
    "Plan",
    "QuorumError",
    "Reply",
    "Request",
    "Server",
    "Simulation",
    "fit",
    "simulate",
]
