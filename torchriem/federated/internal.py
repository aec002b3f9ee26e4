"""What other packages use of `federated` beyond its public names. It may change at any time."""

from torchriem.federated._config import FederatedConfig
from torchriem.federated._flower_app import write_app
from torchriem.federated._run import run_federation

__all__ = ["FederatedConfig", "run_federation", "write_app"]
