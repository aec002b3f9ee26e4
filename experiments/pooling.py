"""CovariancePool against mean pooling, behind pretrained backbones from Hugging Face.

The backbones' tokens are kept in the output folder. Delete them after a change to the data.
"""

import gzip
import re
import statistics
import time
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import torch
from PIL import Image
from sklearn.linear_model import RidgeClassifierCV
from torch import Tensor

from experiments.harness import Experiment
from torchriem import nn

IMAGENET_MEAN, IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SIDE, SAMPLING_RATE = 224, 16_000


class Data(NamedTuple):
    """Each of the `parts` in `trained` trains in turn, and all other samples are tested."""

    inputs: list[Tensor]
    labels: Tensor
    parts: Tensor
    trained: list[int]


def pixels_of(image: Image.Image) -> Tensor:
    pixels = np.asarray(image.convert("RGB").resize((SIDE, SIDE), Image.Resampling.BICUBIC)) / 255
    return torch.from_numpy((pixels - IMAGENET_MEAN) / IMAGENET_DEVIATION).float().movedim(-1, 0)


def kthtips(file: Path) -> Data:
    with zipfile.ZipFile(file) as archive:
        names = sorted(archive.namelist())
        inputs = [pixels_of(Image.open(archive.open(name))) for name in names]
    labels = np.unique([name.split("/")[0] for name in names], return_inverse=True)[1]
    scales = [int(re.findall(r"scale(\d)", name)[0]) for name in names]
    return Data(inputs, torch.from_numpy(labels), torch.tensor(scales), [1, 3, 5, 7, 9])


def in_five_parts(classes: list[list[Tensor]]) -> Data:
    inputs = [sample for members in classes for sample in members]
    labels = [label for label, members in enumerate(classes) for _ in members]
    return Data(inputs, torch.tensor(labels), torch.arange(len(inputs)) % 5, list(range(5)))


def fashion_mnist(folder: Path, each: int) -> Data:
    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((folder / name).read_bytes())[header:], np.uint8)

    images = read("t10k-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28)
    labels = read("t10k-labels-idx1-ubyte.gz", 8)
    classes = [images[labels == label][:each] for label in range(10)]
    return in_five_parts([[pixels_of(Image.fromarray(x)) for x in own] for own in classes])


def klettres(folder: Path, each: int) -> Data:
    """Spoken letters and syllables, labelled by their language."""
    import soundfile

    def sound_of(file: Path) -> Tensor:
        sound, rate = soundfile.read(file, always_2d=True)
        sound = scipy.signal.resample_poly(sound.mean(1), SAMPLING_RATE, rate)[: 2 * SAMPLING_RATE]
        return torch.from_numpy((sound - sound.mean()) / sound.std()).float()

    random = np.random.default_rng(0)
    languages = [sorted(language.rglob("*.ogg")) for language in sorted(folder.iterdir())]
    chosen = [random.permutation(files)[:each] for files in languages if len(files) >= each]
    return in_five_parts([[sound_of(file) for file in files] for files in chosen])


def load_backbone(name: str) -> Any:
    from transformers import AutoModel

    return AutoModel.from_pretrained(name).eval()


def tokens_of(backbone: Any, inputs: Tensor) -> Tensor:
    hidden = backbone(inputs).last_hidden_state
    return hidden.flatten(2).mT if hidden.ndim == 4 else hidden


@torch.no_grad()
def frozen_tokens(name: str, data: Data, cache: Path) -> tuple[Tensor, Tensor]:
    """Tokens (N, T, C), padded with NaN, and their mask."""
    if not cache.exists():
        backbone = load_backbone(name)
        torch.save([tokens_of(backbone, x[None])[0].contiguous() for x in data.inputs], cache)
    tokens = torch.nn.utils.rnn.pad_sequence(torch.load(cache), True, torch.nan)
    return tokens, ~tokens[..., 0].isnan()


def accuracy(features: Tensor, labels: Tensor, train: Tensor, penalties: list[float]) -> float:
    """In %, of a ridge head whose penalty is chosen within the training part."""
    x = features.double() - features[train].mean(0)
    x = x / x[train].square().sum(1).mean().sqrt()
    head = RidgeClassifierCV(penalties).fit(x[train].numpy(), labels[train].numpy())
    return 100 * head.score(x[~train].numpy(), labels[~train].numpy())


@torch.no_grad()
def compare(tokens: Tensor, mask: Tensor, data: Data, config: SimpleNamespace) -> list[str]:
    pool = nn.CovariancePool(tokens.shape[-1], config.size, tokens=True)

    def pooled() -> Tensor:
        return torch.cat(list(map(pool, tokens.split(32), mask.split(32), strict=True)))

    mean, unfitted, scores = tokens.nanmean(1), pooled(), []
    cosines = nn.RandomFeatures(mean.shape[1], pool.out_features)
    for part in data.trained:
        train = data.parts == part
        pool.fit(tokens[train], mask=mask[train])
        centred = mean - mean[train].mean(0)
        widened = cosines(centred / (2 * centred[train].square().sum(1).mean()).sqrt())
        kinds = mean, widened, unfitted, pooled()
        scores.append([accuracy(x, data.labels, train, config.penalties) for x in kinds])
    gains = [ours - plain for plain, *_, ours in scores]
    gain = f"{np.mean(gains):+.1f} ({min(gains):+.1f} to {max(gains):+.1f})"
    return [*(f"{score:.1f}" for score in np.mean(scores, 0)), gain]


@torch.no_grad()
def added_time(name: str, data: Data, config: SimpleNamespace) -> str:
    """The layer's processor time over the backbone's, on the same batch."""
    backbone, ratios = load_backbone(name), []
    inputs = torch.nn.utils.rnn.pad_sequence(data.inputs[: config.timing["batch"]], True)
    pool = nn.CovariancePool(tokens_of(backbone, inputs).shape[-1], config.size, tokens=True)
    for _ in range(config.timing["rounds"]):
        start = time.process_time()
        tokens = tokens_of(backbone, inputs)
        middle = time.process_time()
        pool(tokens)
        ratios.append((time.process_time() - middle) / (middle - start))
    return f"{statistics.median(ratios):.1%}"


def fine_tune(name: str, data: Data, config: SimpleNamespace, autocast: bool) -> list[str]:
    """All weights train under torch's AdamW, from a random projection, on crops of one scale."""
    torch.manual_seed(config.seed)
    settings, backbone = SimpleNamespace(**config.fine_tuning), load_backbone(name).train()
    rows = (data.parts == data.trained[0]).nonzero()[:, 0]
    images = torch.stack([data.inputs[row][:, : settings.side, : settings.side] for row in rows])
    pool = nn.CovariancePool(tokens_of(backbone, images[:2]).shape[-1], config.size, tokens=True)
    head = torch.nn.Sequential(pool, torch.nn.Linear(pool.out_features, int(data.labels.max()) + 1))
    optimizer = torch.optim.AdamW(backbone.parameters(), settings.backbone_rate)
    optimizer.add_param_group({"params": head.parameters(), "lr": settings.head_rate})
    losses, finite_steps = [], 0
    for _ in range(settings.steps):
        batch = torch.randperm(len(rows))[: settings.batch]
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            scores = head(tokens_of(backbone, images[batch]))
            loss = torch.nn.functional.cross_entropy(scores, data.labels[rows[batch]])
        loss.backward()
        optimizer.step()
        gradients = [p.grad for p in (*backbone.parameters(), *head.parameters())]
        finite_steps += all(x.isfinite().all() for x in (loss, *gradients) if x is not None)
        losses.append(loss.item())
    ends = (f"{np.mean(part):.2f}" for part in (losses[:3], losses[-3:]))
    return [f"{finite_steps} of {settings.steps}", *ends]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, out = experiment.config, experiment.arguments.out
    if experiment.arguments.data is None:
        experiment.parser.error("--data must name the folder that holds kthtips_images.zip")
    sets = {"kthtips": kthtips(experiment.arguments.data / "kthtips_images.zip")}
    for read in (fashion_mnist, klettres):
        source = getattr(config, read.__name__)
        if not Path(source["folder"]).is_dir():
            experiment.parser.error(f"{source['folder']} is missing; the config names its package")
        sets[read.__name__] = read(Path(source["folder"]), source["each"])

    rows, times = [], {}
    for key, data in sets.items():
        for name in [config.speech_backbone] if key == "klettres" else config.image_backbones:
            cache = out / f"pooling-{key}-{Path(name).name}.pt"
            scores = compare(*frozen_tokens(name, data, cache), data, config)
            times[name] = times.get(name) or added_time(name, data, config)
            rows.append([key, name, *scores, times[name]])
    header = ["Data", "Backbone", "Mean", "Mean, widened", "Ours, no fit", "Ours, fitted"]
    experiment.table([*header, "Gain (range)", "Added time"], rows)

    rows = [
        [name, precision, *fine_tune(name, sets["kthtips"], config, precision != "float32")]
        for name in config.image_backbones
        for precision in ("float32", "bfloat16 autocast")
    ]
    header = ["Backbone", "Precision", "Finite steps", "Loss, first three", "Loss, last three"]
    experiment.table(header, rows, "fine-tuning")


if __name__ == "__main__":
    main()
