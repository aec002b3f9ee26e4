"""kPCA on Stiefel across unlike clients: RFedSVRG converges where FedAvg stalls."""

import geoopt
import torch
from torch import Tensor

from experiments.harness import Experiment, panels, random_spd
from torchriem.federated import simulate
from torchriem.manifolds import Manifold, Stiefel
from torchriem.optim import RiemannianSGD

NAMES = {"fedavg": "FedAvg", "rfedsvrg": "RFedSVRG"}


def point_on(manifold: Manifold, start: Tensor) -> torch.nn.Module:
    """A model that is one point."""
    return torch.nn.ParameterList([geoopt.ManifoldParameter(start.clone(), manifold)])


def loss(model: torch.nn.ParameterList, rows: Tensor) -> Tensor:
    return -(rows @ model[0]).square().sum(1).mean() / 2


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    title = f"kPCA across {config.clients} unlike clients: RFedSVRG against FedAvg"
    figure, (panel,) = panels(1, 1, title)
    decay = config.decay ** torch.arange(config.n, dtype=torch.float64)
    mixings = random_spd(config.clients, config.n, spread=config.unlikeness) * decay
    clients = [(torch.randn(config.samples, config.n, dtype=decay.dtype) @ mix,) for mix in mixings]
    pooled = torch.cat([own for (own,) in clients])
    start = Stiefel().random(config.n, config.k, dtype=decay.dtype)
    lr = config.step / torch.linalg.eigvalsh(pooled.T @ pooled / len(pooled))[-1].item()

    def measure(model: torch.nn.ParameterList) -> dict[str, float]:
        (gradient,) = torch.autograd.grad(loss(model, pooled), model[0])
        return {"norm": Stiefel().proju(model[0], gradient).norm().item()}

    central = point_on(Stiefel(), start)
    optimizer = RiemannianSGD(central.parameters(), lr)
    for _ in range(config.rounds):
        optimizer.zero_grad()
        loss(central, pooled).backward()
        optimizer.step()
    for algorithm, steps in config.runs:
        model = point_on(Stiefel(), start)
        options = {"rounds": config.rounds, "lr": lr, "evaluate": measure}
        norms = [
            r["norm"]
            for r in simulate(
                model, clients, loss, algorithm=algorithm, local_steps=steps, **options
            ).history
        ]
        reached = next((str(k) for k, norm in enumerate(norms, 1) if norm <= 1e-8), "never")
        gap = f"{(model[0] - central[0]).abs().max():.0e}" if steps == 1 else ""
        rows.append([algorithm, steps, f"{norms[-1]:.0e}", reached, gap])
        label = f"{NAMES.get(algorithm, algorithm)}, {steps} local step{'s' * (steps > 1)}"
        panel.semilogy(range(1, len(norms) + 1), norms, label=label)
    panel.set(xlabel="Communication round", ylabel="Gradient norm on the pooled data")
    experiment.table(
        [
            "Algorithm",
            "Local steps",
            "Final gradient norm",
            "Rounds to 1e-8",
            "Gap to centralised descent",
        ],
        rows,
    )
    experiment.figure(figure)


if __name__ == "__main__":
    main()
