"""Learning a new person from a few labelled trials, and from what the population taught."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.linalg.internal import as_tensor, at_least_float32, widened
from torchriem.nn._batches import Samples, as_samples, codes_of, mapped
from torchriem.nn._module import require_positive
from torchriem.nn._pipeline import Pipeline, adapted, head_input
from torchriem.nn._ridge import factor, half_squares, target_table
from torchriem.nn._shrinkage import DEFAULT_SHRINKAGE, Shrinkage
from torchriem.nn._step import Step
from torchriem.nn._tangent import FLOOR, TangentSpace

# How far the scatter of trials, that of people's class means and that of their overall means are
# each shrunk towards a multiple of I.
_TRIAL_SHRINKAGE, _CLASS_SHRINKAGE, _PERSON_SHRINKAGE = 0.3, 0.8, 0.5
# The correlation among trials that are recorded together, so that many do not count as certainty.
_ALIKE = 0.3
_SURPRISE = 3.0  # a ratio of variances
# The weights of the three votes. The module's lies between these two, by how many of the person's
# samples it gets right. Its probabilities have a floor, since it can be confidently wrong.
_MODULE_WEIGHTS, _MEANS_WEIGHT, _KERNEL_WEIGHT, _LEAST_PROBABILITY = (0.5, 1.4), 4.5, 4.5, 0.003
# The constant that the kernel adds, and its noise.
_FOR_CLASSES, _FOR_TARGETS = (1.0, 0.02), (0.25, 0.1)
_VOTE_FOR_AN_UNSEEN_CLASS = 0.8


def _means(z: Tensor, codes: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
    """The mean of the rows with each code, and their number (codes, 1)."""
    table = target_table(codes, count).to(z)
    sizes = table.sum(0).unsqueeze(1)
    return table.T @ z / sizes.clamp_min(1), sizes


def _shrunk_scatter(z: Tensor, amount: float) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors."""
    values, vectors = torch.linalg.eigh(z.T @ z / len(z))
    return values.lerp(values.mean(), amount).clamp_min(1e-9), vectors


def _principal_axes(z: Tensor, rank: int) -> Tensor:
    is_wide = z.shape[1] > len(z)
    values, vectors = torch.linalg.eigh(widened(z @ z.T if is_wide else z.T @ z))
    kept = max(1, min(rank, int((values > 1e-6 * values[-1]).sum())))
    values, vectors = values[-kept:].clamp_min(1e-30).to(z), vectors[:, -kept:].to(z)
    return z.T @ vectors / values.sqrt() if is_wide else vectors


def _gaussian(x: Tensor, y: Tensor) -> Tensor:
    return (-2 * half_squares(x, y)).exp() / 2


def _module_weight(logits: Tensor, classes: Tensor) -> Tensor:
    """By its accuracy above chance, which four imagined samples draw towards a half."""
    chance, is_right = 1 / logits.shape[1], logits.argmax(1) == classes.to(logits.device)
    skill = ((is_right.sum() - chance * len(logits)) / (1 - chance) + 2) / (len(logits) + 4)
    least, most = _MODULE_WEIGHTS
    return least + (most - least) * skill.clamp_min(0).square()


def _tangent_space() -> Pipeline:
    chart = TangentSpace(eps=FLOOR, adapts=False, max_samples=300, tol=1e-3)
    return Pipeline(Shrinkage(FLOOR, if_singular=DEFAULT_SHRINKAGE), chart)


class Population(Step):
    """How features (N, ...) vary between classes, between people and from trial to trial.

    A sample is modelled as its class's mean, plus an offset of its person, plus one of that person
    for that class, plus noise. `fit(x, y, groups=...)` estimates the three covariances on the
    `rank` leading principal axes. It keeps no sample. The output is a sample's coordinates
    (N, rank), in which the noise has unit variance. With `tangent`, x holds matrices, and their
    tangent vectors are the features. `FewShot` uses it as its prior.

    After Ioffe, "Probabilistic linear discriminant analysis", ECCV 2006.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> y, people = torch.arange(60) % 2, torch.arange(60) // 20
        >>> x = torch.randn(60, 10) + y[:, None] + people[:, None]
        >>> nn.Population(rank=4).fit(x, y, groups=people)(x).shape
        torch.Size([60, 4])
    """

    spread: Tensor  # the mean square distance of a sample from its person's mean
    mean: Tensor
    axes: Tensor
    class_means: Tensor  # empty if the targets are quantities
    class_variances: Tensor
    person_variances: Tensor

    def __init__(self, rank: int = 48, *, tangent: bool = False) -> None:
        super().__init__(
            "spread", "mean", "axes", "class_means", "class_variances", "person_variances"
        )
        require_positive(rank=rank)
        self.rank, self.tangent = rank, tangent
        self.chart = _tangent_space() if tangent else None

    @without_autocast
    @torch.no_grad()
    def fit(self, x: Samples, y: Any = None, *, weight: Any = None, groups: Any = None) -> Self:
        """All samples count equally. Without `groups`, people are taken to vary as trials do."""
        x = as_samples(x)
        if self.chart is not None:
            self.chart.fit(x)
        z = mapped(self._features, x)
        people = torch.from_numpy(codes_of(groups, len(z))).to(z.device)
        classes = None if y is None or as_tensor(y).is_floating_point() else as_tensor(y).long()
        if classes is not None and classes.shape != people.shape:
            raise ValueError(f"fit got {len(z)} samples, and labels {tuple(classes.shape)}")
        cells = people if classes is None else people * (classes.max() + 1) + classes
        cells = cells.unique(return_inverse=True)[1]
        if 4 * int(cells.max()) > 3 * len(z):  # too few repeats to tell people from noise
            people, cells = 0 * people, 0 * people if classes is None else classes
        spread = (z - _means(z, people)[0][people]).square().sum(1).mean()
        z = z - (mean := z.mean(0))
        self._store(mean=mean, axes=_principal_axes(z, self.rank), spread=spread.clamp_min(1e-12))
        if classes is not None:
            self._fit_classes(widened(z @ self.axes), classes, people, cells)
        return self

    def _fit_classes(self, z: Tensor, classes: Tensor, people: Tensor, cells: Tensor) -> None:
        class_means, cell_means = _means(z, classes)[0], _means(z, cells)[0][cells]
        offsets = _means(z - class_means[classes], people)[0][people]
        values, vectors = _shrunk_scatter(z - cell_means, _TRIAL_SHRINKAGE)
        axes = vectors / values.maximum(1e-3 * z.var(0, correction=0).mean()).sqrt()
        of_class = of_person = torch.ones_like(values)
        if (count := int(people.max()) + 1) > 1:
            own = (cell_means - class_means[classes] - offsets) @ axes
            of_class, vectors = _shrunk_scatter(own, _CLASS_SHRINKAGE)
            axes = axes @ vectors
            of_person = (offsets @ axes).square().mean(0)
            of_person = of_person.lerp(of_person.mean(), _PERSON_SHRINKAGE).clamp_min(1e-9)
            of_class, of_person = (v * count / (count - 1) for v in (of_class, of_person))
        fitted = {"class_variances": of_class, "person_variances": of_person}
        fitted |= {"axes": widened(self.axes) @ axes, "class_means": class_means @ axes}
        self._store(**{name: value.to(self.mean) for name, value in fitted.items()})

    def _features(self, x: Tensor) -> Tensor:
        return at_least_float32(x if self.chart is None else self.chart(x)).flatten(1)

    def _coordinates(self, z: Tensor) -> Tensor:
        self._require_shape(z, self.mean.shape)
        return (z - self.mean.to(z)) @ self.axes.to(z)

    def _means_of_person(self, z: Tensor, classes: Tensor, count: int) -> Tensor:
        """The posterior of each class's mean, given one person's labelled features."""
        means, sizes = _means(self._coordinates(z), classes, count)
        prior = nn.functional.pad(self.class_means, (0, 0, 0, count - len(self.class_means))).to(z)
        of_class, of_person = self.class_variances.to(z), self.person_variances.to(z)
        noise, is_seen = _ALIKE + (1 - _ALIKE) / sizes.clamp_min(1), sizes[:, 0] > 0
        # Along an axis where this person departs far more than any did, the prior gives way.
        gaps, usual = (means - prior)[is_seen], noise[is_seen].mean()
        if len(gaps) > 1:
            of_class = of_class + (gaps.var(0) - _SURPRISE * (of_class + usual)).clamp_min(0)
        expected = of_person + (of_class + usual) / len(gaps)
        of_person = of_person + (gaps.mean(0).square() - 2 * _SURPRISE * expected).clamp_min(0)
        precisions = (sizes > 0) / (of_class + noise)
        offset = (precisions * (means - prior)).sum(0) / (1 / of_person + precisions.sum(0))
        return prior + offset + of_class * precisions * (means - prior - offset)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        self._require_fitted()
        return self._coordinates(self._features(x))


class FewShot(Step):
    """A trained `module`, corrected for one new person by that person's few labelled samples.

    `fit(x, y)` is in closed form, leaves the module as it is, and keeps the samples' features.
    Some classes may be missing. The logits are a sum of three votes: the module's own, the
    distances to the person's class means as a fitted `population` predicts them from those
    samples, and kernel ridge regression on the samples. For float targets, the module's errors on
    the samples are smoothed by that kernel and added to its output.

    With `tangent`, the input is matrices, and the features are their tangent vectors. Otherwise
    they are what the module's last layer with parameters takes, or the layer named `head`.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> y = torch.arange(40) % 2
        >>> x = nn.Covariance()(torch.randn(40, 3, 200) * (1 + y.view(-1, 1, 1)))
        >>> model = nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead()).fit(x, y)
        >>> louder = 4 * x  # the model takes all of these for the second class
        >>> own = nn.FewShot(model, tangent=True).fit(louder[:4], y[:4])
        >>> own(louder).argmax(1).equal(y)
        True
    """

    dual: Tensor  # each sample's coefficient in each output
    centres: Tensor  # the samples' features, less `mean` and over `scale`
    mean: Tensor
    scale: Tensor
    bias: Tensor
    class_means: Tensor  # in the population's coordinates
    seen: Tensor  # which classes the samples have; empty for quantities
    trust: Tensor  # the weight of the module's vote

    def __init__(
        self,
        module: nn.Module,
        population: Population | None = None,
        *,
        tangent: bool = False,
        head: str | None = None,
    ) -> None:
        super().__init__("dual", "centres", "mean", "scale", "bias", "class_means", "seen", "trust")
        self.module, self.population, self.head = module, population, head
        self.tangent = tangent if population is None else population.tangent
        self.chart = _tangent_space() if tangent and population is None else None

    def features(self, x: Tensor) -> Tensor:
        """Those that the samples are compared by, (N, d)."""
        z = x if self.tangent else head_input(self.module, x, self.head)
        if self.population is not None:
            return self.population._features(z)
        return at_least_float32(z if self.chart is None else self.chart(z)).flatten(1)

    def _likeness(self, z: Tensor) -> Tensor:
        self._require_shape(z, self.mean.shape)
        return _gaussian((z - self.mean.to(z)) / self.scale.to(z), self.centres.to(z))

    def _fit(self, x: Samples, y: Tensor | None, weight: Tensor) -> None:
        if y is None:
            raise ValueError("FewShot.fit needs labels or targets y")
        if self.chart is not None:
            self.chart.fit(x)
        population, z, outputs = self.population, mapped(self.features, x), mapped(self.module, x)
        table, is_class = target_table(y, outputs.shape[1]).to(z), not y.is_floating_point()
        if table.shape != outputs.shape:
            raise ValueError(f"the model has {outputs.shape[1]} target(s), and y {table.shape[1]}")
        mean = z.mean(0)
        spread = (z - mean).square().sum(1).mean() if population is None else population.spread
        scale = spread.to(z).sqrt() if spread > 1e-12 else z.new_ones(())
        self._store(mean=mean, scale=scale, centres=(z - mean) / scale)
        self._store(seen=table.amax(0) if is_class else z.new_empty(0), class_means=z.new_empty(0))
        constant, noise = _FOR_CLASSES if is_class else _FOR_TARGETS
        lower = factor(constant + _gaussian(self.centres, self.centres), noise, weight)
        wanted = table if is_class else table - outputs.to(z)
        dual = torch.cholesky_solve(wanted.to(lower), lower).to(z)
        bias = constant * dual.sum(0)
        if is_class:
            self._store(trust=_module_weight(outputs, y).to(z))
            is_seen, gain = self.seen > 0, _KERNEL_WEIGHT
            if population is not None and population.class_means.numel():
                self._store(class_means=population._means_of_person(z, y, table.shape[1]))
            else:
                gain += _MEANS_WEIGHT
            gain *= 1 if is_seen.all() else 0.5
            dual, bias = gain * dual, gain * bias.where(is_seen, _VOTE_FOR_AN_UNSEEN_CLASS)
        self._store(dual=dual, bias=bias)

    def adapt(self, x: Samples, weight: Any = None) -> Self:
        """A copy whose module is adapted to a new domain. It keeps what the labels taught."""
        result = copy.copy(self)
        result._buffers = dict(self._buffers)
        result._modules = self._modules | {"module": adapted(self.module, x, weight)}
        return result

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        self._require_fitted()
        outputs, z = self.module(x), self.features(x)
        votes = self._likeness(z) @ self.dual.to(z) + self.bias.to(z)
        if not self.seen.numel():
            return outputs + votes.to(outputs)
        if self.population is not None and self.class_means.numel():
            gaps = self.population._coordinates(z).unsqueeze(1) - self.class_means.to(z)
            votes = votes - _MEANS_WEIGHT * gaps.square().sum(2).clamp_min(1e-6).log()
        own = (outputs.softmax(1) + _LEAST_PROBABILITY).log()
        return self.trust.to(own) * own + votes.to(own)
