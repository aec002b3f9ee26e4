"""No spending escapes the ledger."""

import shutil

import pytest
import torch

from torchriem import federated
from torchriem.privacy import BudgetExhaustedError, Ledger, epsilon

pytest.importorskip("dp_accounting")


def test_every_way_to_a_ledger_leads_to_one_account(tmp_path, monkeypatch):
    real, link = tmp_path / "real" / "ledger.json", tmp_path / "link.json"
    link.symlink_to(real)
    monkeypatch.chdir(tmp_path)
    ledgers = [Ledger(5, 1e-5, path) for path in (link, real, "real/ledger.json")]
    monkeypatch.chdir(tmp_path.parent)
    for ledger in ledgers:
        ledger.spend(1, 10.0)
    assert link.is_symlink() and Ledger(5, 1e-5, real).spent() == epsilon(1, 10, 3, 1e-5)
    (tmp_path / "twin.json").hardlink_to(real)
    with pytest.raises(ValueError, match="hard link"):
        ledgers[0].spend(1, 10.0)


def test_an_older_copy_does_not_make_an_open_ledger_forget(tmp_path):
    ledger = Ledger(5, 1e-5, tmp_path / "ledger.json")
    ledger.spend(1, 10.0)
    old = ledger.path.read_text()
    ledger.spend(1, 10.0)
    ledger.path.write_text(old)
    ledger.spend(1, 10.0)
    assert Ledger(5, 1e-5, ledger.path).spent() == epsilon(1, 10, 3, 1e-5)


def run(rounds, **options):
    return federated.simulate(
        torch.nn.Linear(3, 2),
        [(torch.randn(20, 3), torch.arange(20) % 2)],
        lambda model, x, y: torch.nn.functional.cross_entropy(model(x), y),
        algorithm="prifed", rounds=rounds, local_steps=1, lr=0.1, **options,
    )  # fmt: skip


def test_a_checkpoint_resumes_only_with_its_own_ledgers(tmp_path):
    first, moved = tmp_path / "a.pt", tmp_path / "b.pt"
    run(2, checkpoint=first, noise_multiplier=5)
    shutil.copy(first, moved)
    run(9, ledgers=tmp_path / "other", noise_multiplier=50)
    for ledgers in (None, tmp_path / "other"):
        with pytest.raises(ValueError, match="lacks what the checkpoint has spent"):
            run(4, checkpoint=moved, ledgers=ledgers, noise_multiplier=5)
    result = run(4, checkpoint=moved, ledgers=tmp_path / "a.pt.ledgers", noise_multiplier=5)
    assert result.epsilons == [epsilon(1, 5, 4, 1e-5)]


def test_a_run_that_can_afford_no_round_fails(tmp_path):
    run(2, epsilon=1.0, ledgers=tmp_path)
    with pytest.raises(BudgetExhaustedError, match="nothing was trained"):
        run(2, epsilon=1.0, ledgers=tmp_path)


@pytest.mark.parametrize("noise", [0.1, 1e-3, 1e-8])
def test_little_noise_gets_an_upper_bound_in_bounded_memory(noise):
    mu = 250**0.5 / noise  # the loss is normal with the mean mu^2 / 2 and the deviation mu
    exact = mu**2 / 2 + 4.26 * mu
    assert 0.999 * exact <= epsilon(1, noise, 250, 1e-5) <= 2.01 * exact
    assert 0.5 / noise**2 < epsilon(0.1, noise, 250, 1e-5) <= epsilon(1, noise, 250, 1e-5)
