"""Heads on several charts or front ends, chosen and stacked by cross-validation."""

from typing import Any, ClassVar

import torch
from torch.nn import Module

from torchriem import models, nn
from torchriem._search import Blend, Examples, NetworkOptions, search, solved
from torchriem.training._architectures._architecture import Architecture, Shape, changed_keys
from torchriem.training._architectures._descent import descent, epochs_that_pay, to_device
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._loop import GRADIENT_KEYS, Job, Learner, Loss, Solver
from torchriem.training._validation import Validation

# From this many samples, the trained network beats kernels on landmarks.
_NETWORK_FROM = 20_000


class Auto(Architecture):
    inputs = ("signals", "covariances")
    options: ClassVar[tuple[str, ...]] = ("blend", "front_end")
    unread: ClassVar[tuple[str, ...]] = GRADIENT_KEYS
    needs_whitening = True

    def input_kind(self, config: ModelRunConfig, kinds: list[str], is_complex: bool) -> str:
        """Covariances if they are complex, or if an estimator or a blend of them is configured."""
        blend = config.model.blend
        is_set = config.data.estimator != "sample" or (blend and not blend.members[0].front_end)
        return kinds[-1 if is_set or is_complex else 0]

    def network(self, config: Config, examples: Examples) -> NetworkOptions | None:
        """The options of a trainable network; None for exact kernels."""
        return NetworkOptions() if len(examples) > _NETWORK_FROM else None

    def epochs(self, config: Config, blend: Blend, validation: Validation) -> int:
        return epochs_that_pay(self._for_descent(config), blend, validation, self._loss)

    @property
    def _loss(self) -> Loss | None:
        return None if "loss" in self.unread else self.loss

    def _for_descent(self, config: Config) -> Config:
        """Without the settings that this model says it does not read."""
        fields = TrainingConfig.model_fields
        return config.with_values({f"training.{key}": fields[key].default for key in self.unread})

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        examples, space = validation.examples, validation.space
        if (blend := config.model.blend) is None:
            found, validation.held_out = search(
                examples, space, config.model.front_end, network=self.network(config, examples),
                n_jobs=config.training.n_jobs, progress=validation.progress,
                ranks=validation.distributed,
            )  # fmt: skip
            if found["cosines"]:
                found["epochs"] = self.epochs(config, Blend(**found), validation)
            return {"model.blend": found}
        if any(bool(member.front_end) != space.are_signals for member in blend.members):
            raise ValueError("model.blend was chosen for other data; remove it to choose again")
        if (blend.sharpness is None) == examples.has_classes:
            raise ValueError("model.blend was chosen for another task; remove it to choose again")
        return {}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        return config.with_values({"blend": config.blend and Blend.model_validate(config.blend)})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> Module:
        """An empty pipeline, which the learner fills."""
        return nn.Pipeline()

    def _hold(self, network: Any, steps: nn.Pipeline) -> None:
        network.extend(steps)

    def learner(self, job: Job) -> Learner:
        blend, network = job.config.model.blend, job.network
        assert blend is not None

        def solve() -> None:
            if next(network.parameters(), None) is None:  # a resumed run has its network
                self._hold(network, solved(blend, job.train, job.space))
            to_device(network, job.space, job.config)

        config = self._for_descent(job.config)
        if not (epochs := config.training.epochs or blend.epochs):
            return Solver(job, solve)
        solve()
        loop = descent(job._replace(config=config), epochs, self._loss)
        loop.config = job.config
        return loop

    def title(self, config: ModelConfig) -> str:
        assert config.blend is not None
        members = config.blend.members
        first = max(members, key=lambda member: member.share)
        if first.front_end:
            names = dict.fromkeys(member.front_end for member in members)
            return f"a blend of {len(names)} front ends ({'; '.join(map(str, names))})"
        return (
            f"a blend of {len(members)} heads (most of all {first.kernel} on the {first.chart}, "
            f"{first.share / sum(member.share for member in members):.0%})"
        )


class _Options(NetworkOptions):
    solve_only: bool = False


class Charts(Auto):
    """`models.ChartNet`: always the trainable network, whose training the user may set."""

    options = (*Auto.options, "options")
    unread = ()

    def _options(self, config: ModelConfig) -> _Options:
        return _Options.parse(config.options or {}, "chartnet's options")

    def check(self, config: ModelConfig) -> None:
        super().check(config)
        self._options(config)
        if config.blend and not config.blend.cosines:
            raise ValueError("model.blend was chosen for the model auto; remove it to choose again")

    def unread_settings(self, config: Config) -> list[str]:
        given = [key for key in changed_keys(config.training) if key in GRADIENT_KEYS]
        unread = given if self._options(config.model).solve_only else []
        notes = [f"solve_only does not read {key}, so it has no effect" for key in unread]
        return super().unread_settings(config) + notes

    def network(self, config: Config, examples: Examples) -> NetworkOptions:
        return self._options(config.model)

    def epochs(self, config: Config, blend: Blend, validation: Validation) -> int:
        if self._options(config.model).solve_only:
            if config.training.epochs:
                raise ValueError("solve_only means no epochs; remove one of the two")
            return 0
        return config.training.epochs or super().epochs(config, blend, validation)

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> Module:
        options = {"sfreq": config.data.sfreq, "front_ends": config.model.front_end}
        cosines = self._options(config.model).cosines
        return models.ChartNet(outputs, cosines=cosines, seed=config.seed, dtype=dtype, **options)  # type: ignore[arg-type]

    def _hold(self, network: Any, steps: nn.Pipeline) -> None:
        network._hold(steps)

    def title(self, config: ModelConfig) -> str:
        assert config.blend is not None
        epochs = config.blend.epochs
        ending = f"trained for {epochs} epochs" if epochs else "with solved heads"
        return f"ChartNet, {super().title(config)}, {ending}"
