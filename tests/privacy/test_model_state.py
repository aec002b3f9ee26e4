"""Nothing but the noisy steps carries the data into a model."""

import copy
import threading

import pytest
import torch

from torchriem import federated, models, privacy

pytest.importorskip("dp_accounting")


def loss(model, x, y):
    return torch.nn.functional.cross_entropy(model(x), y)


def by_optimizer(model, data):
    privacy.DPRSGD(model, loss, data, lr=0.1, sample_rate=0.5, noise_multiplier=1).step()


def by_simulation(model, data):
    settings = {"rounds": 1, "local_steps": 1, "lr": 0.1, "noise_multiplier": 1.0}
    federated.simulate(model, [data], loss, algorithm="prifed", **settings)


each_path = pytest.mark.parametrize("train", [by_optimizer, by_simulation])


def trials():
    return 3 * torch.randn(10, 3, 40), torch.arange(10) % 2


@each_path
@pytest.mark.parametrize("stated", [None, 2.0, torch.tensor([1.0, 2, 3])])
def test_no_batch_sets_the_units_of_a_private_network(train, stated):
    model, data = models.PhaseSPDNet(3, 2), trials()
    if stated is not None:
        model.set_units(stated)
    train(model, data)
    loss(model.train(), *data)
    assert torch.equal(model.units[:, 0], torch.ones(3) * (1 if stated is None else stated))


@each_path
def test_measured_units_are_refused_until_they_are_stated(train):
    model, data = models.PhaseSPDNet(3, 2), trials()
    model(data[0])
    with pytest.raises(ValueError, match="set_units"):
        train(copy.deepcopy(model).float(), data)
    for wrong in (0.0, float("nan"), torch.ones(2)):
        with pytest.raises(ValueError, match="one positive number, or 3"):
            model.set_units(wrong)
    model.set_units(model.units)
    train(model, data)


class Remembering(torch.nn.Module):
    def __init__(self, place):
        super().__init__()
        self.place, self.is_new, self.plain = place, True, 1.0
        self.register_buffer("size", torch.ones(()))
        self.register_buffer("late", None)
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        if self.is_new:
            self.is_new, size = False, x.detach().std()
            if self.place in ("size", "gain"):
                getattr(self, self.place).data.copy_(size)
            else:
                setattr(self, self.place, size)
        return x * self.gain / self.plain


@each_path
@pytest.mark.parametrize("place", ["size", "late", "gain", "plain"])
def test_a_layer_that_remembers_its_first_batch_is_refused_untouched(train, place):
    model = torch.nn.Sequential(Remembering(place), torch.nn.Linear(5, 2))
    name = "an attribute" if place == "plain" else f"0.{place}"
    with pytest.raises(ValueError, match=f"sets {name} from its batch"):
        train(model, (torch.randn(10, 5), torch.arange(10) % 2))
    assert model[0].is_new and model[0].size == model[0].gain == 1 and model[0].late is None


def test_a_loss_that_names_the_model_itself_hides_nothing():
    model, options = Remembering("size"), {"lr": 1, "sample_rate": 1, "noise_multiplier": 1}
    with pytest.raises(ValueError, match="sets size"):
        privacy.DPRSGD(model, lambda _, x: model(x).mean(), (torch.randn(9, 5),), **options)
    assert model.is_new


def test_a_model_that_cannot_be_copied_trains_with_a_warning():
    model = torch.nn.Linear(5, 2)
    model.lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied"):
        by_optimizer(model, (torch.randn(10, 5), torch.arange(10) % 2))
