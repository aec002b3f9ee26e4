"""From files that differ in one trial, the clipped sums differ by one clip, or a run is refused."""

import json
import re

import numpy as np
import pytest
import scipy.io
import torch
import yaml

from tests.layouts import covariances, signals
from torchriem.data import Dataset, load
from torchriem.federated import Request, _run
from torchriem.federated._config import FederatedConfig, client_tensors
from torchriem.federated._flower_app import node_client
from torchriem.federated._private_data import private_data

pytest.importorskip("dp_accounting")
COUNT, LENGTH, CLIP = 12, 50, 0.01
NAMES = ["C3", "Cz", "C4"]
Y = np.arange(COUNT + 1) % 2
CUT = {"events": [1, 2], "tmax": 0.5, "channels": NAMES, "sfreq": 100}


def config_of(path, public=None, **sections):
    values = {
        "model": "tangent",
        "split": {"test_fraction": 0},
        "federation": {"algorithm": "prifed", "rounds": 1, "local_steps": 1, "lr": 1.0},
        "privacy": {"noise_multiplier": 0, "clip": CLIP},
        "public": {"scale": 1, "classes": [1, 2], "clients": {"S1": COUNT}} | (public or {}),
    } | sections
    return values | {"data": {"path": str(path)} | values.get("data", {})}


def trials(change):
    """With no odd last trial, with one that is added, or with one in place of the last."""
    x = signals(Y, 3, LENGTH)
    x[-1] = np.array([[1e3], [1], [1]]) * x[-1].round()
    rows = {"none": range(COUNT), "added": range(COUNT + 1), "altered": [*range(COUNT - 1), COUNT]}
    return x[list(rows[change])], Y[list(rows[change])] + 1


def write_stack(folder, change, last=False):
    x, y = trials(change)
    values = {"y": y, "groups": np.array(["S1"] * len(y)), "sfreq": 100}
    if last:
        scipy.io.savemat(folder / "d.mat", {"X": x.transpose(1, 2, 0)} | values)
    else:
        np.savez(folder / "d.npz", X=x, **values)
    return folder / ("d.mat" if last else "d.npz")


def write_fif(folder, change):
    """The odd trial's event is shorter."""
    mne, (x, y) = pytest.importorskip("mne"), trials(change)
    for name, own in (("S1", x), ("S2", x[:2])):
        padded = np.pad(np.hstack(own), ((0, 0), (0, 9)))
        raw = mne.io.RawArray(padded, mne.create_info(NAMES, 100.0, "eeg"), verbose=False)
        durations = np.where(np.abs(own).max((1, 2)) > 100, 0.47, 0.5)
        raw.set_annotations(mne.Annotations(np.arange(len(own)) / 2, durations, y[: len(own)]))
        raw.save(folder / f"{name}_raw.fif", verbose=False)
    return folder


def write_table(folder, change):
    """The odd trial's clock runs slow."""
    x, y = trials(change)
    steps = np.repeat(np.where(np.abs(x).max((1, 2)) > 100, 0.0105, 0.01), LENGTH)
    marks = np.outer(y, np.arange(LENGTH) == 1).ravel()
    table = np.column_stack([steps.cumsum(), *np.hstack(x), marks])
    header = ",".join(["time", *NAMES, "marker"])
    for name, rows in (("S1", table), ("S2", table[: 3 * LENGTH])):
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header=header, comments="")
    return folder


def write_files(folder, change, names=NAMES[::-1]):
    """A file for each trial. The odd one is listed first, is shorter and has another order."""
    for k, (x, label) in enumerate(zip(*trials(change), strict=True)):
        is_odd = np.abs(x).max() > 100
        for subject in ("S1", "S2"):
            place = folder / subject / str(label)
            place.mkdir(parents=True, exist_ok=True)
            own = {"X": x[: len(names), :30], "channels": names, "sfreq": 100.2}
            usual = {"X": x, "channels": NAMES, "sfreq": 100}
            np.savez(place / f"{0 if is_odd else k + 1}.npz", **own if is_odd else usual)
    return folder


TESTS_S2 = {"split": {"test_groups": "S2"}}
# A writer, the settings that 0.2 took, what they lack, and those that state it.
LAYOUTS = {
    "npz": (write_stack, {}, [], {}),
    "tyler": (write_stack, {}, [], {"estimator": "tyler"}),
    "mat": (lambda *given: write_stack(*given, True), {}, ["sample_axis"], {"sample_axis": "last"}),
    "fif": (write_fif, {"events": [1, 2]}, ["tmax", "channels", "sfreq"], CUT),
    "csv": (
        write_table,
        {"events": [1, 2], "tmax": 0.4},
        ["channels", "sfreq"],
        CUT | {"tmax": 0.4},
    ),
    "files": (write_files, {}, ["channels"], {"channels": NAMES}),
}


def asked_for(values):
    try:
        private_data(FederatedConfig.parse(values, "test"))
    except ValueError as error:
        assert str(error).startswith(values["data"]["path"] + ": under privacy"), error
        return [key.removeprefix("data.") for key in re.findall(r"Give ([\w.]*\w)", str(error))]
    return []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_trial_moves_the_sum_by_one_clip_once_all_is_stated(
    command, tmp_path, monkeypatch, layout
):
    monkeypatch.setattr(_run, "can_plot", lambda: False)
    (write, loose, lacking, stated), sums, stored = LAYOUTS[layout], {}, []
    for change in ("none", "added", "altered"):
        (folder := tmp_path / change / "data").mkdir(parents=True)
        path = write(folder, change)
        assert asked_for(config_of(path, data=loose)) == lacking
        values = config_of(path, data=stated, **TESTS_S2 if path.is_dir() else {})
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(values))
        command("federate", tmp_path / "c.yaml", "--out", tmp_path / change / "run", "--quiet")
        state = torch.load(tmp_path / change / "run" / "model.pt")
        sums[change] = COUNT * torch.cat([w.flatten() for w in state.pop("state_dict").values()])
        stored.append(state)
    assert (sums["added"] - sums["none"]).norm() / CLIP == pytest.approx(1, abs=2e-3)
    assert 0 < (sums["altered"] - sums["none"]).norm() / CLIP < 2.002  # one out, and one in
    assert stored[0] == stored[1] == stored[2]


def test_a_flower_node_passes_the_same_gate(tmp_path):
    sums, public = [], {"shape": [3, 3]}
    for change in ("none", "added"):
        (tmp_path / change).mkdir()
        path = write_fif(tmp_path / change, change) / "S1_raw.fif"
        node = {"client": "S1", "data": path, "epsilon": "inf", "ledger": tmp_path / "ledger"}
        loose, stated = (
            FederatedConfig.parse(config_of("", public, data=data), "test")
            for data in ({"events": [1, 2]}, CUT)
        )
        with pytest.raises(ValueError, match=r"S1_raw\.fif: .*data\.tmax"):
            node_client(loose, node)
        state = dict(stated.initial_model().network.named_parameters())
        reply = node_client(stated, node).answer(Request("train", 1, [0], state))
        sums.append(COUNT * torch.cat([w.flatten() for w in reply.tensors.values()]))
    assert (sums[0] - sums[1]).norm() / CLIP == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("data", "public", "lacking"),
    [
        ({"tmax": 0.6}, {}, ["tmin"]),
        ({"channels": [2, 3, 4]}, {}, ["channels"]),
        ({"tmax": None, "segment": 10}, {}, ["events"]),
        ({"tmax": None, "segment": 10, "events": [0]}, {"windows": True}, []),
    ],
    ids=["overlap", "numbers", "windows", "public windows"],
)
def test_cuts_that_tie_trials_together(tmp_path, data, public, lacking):
    path = write_table(tmp_path, "none")
    if "segment" in data:  # runs of one label
        table = np.loadtxt(path / "S1.csv", delimiter=",", skiprows=1)
        table[:, -1], data = np.repeat(Y[:COUNT] + 1, LENGTH), data | {"events": [1, 2]}
        header = ",".join(["time", *NAMES, "label"])
        np.savetxt(path := path / "S1.csv", table, delimiter=",", header=header, comments="")
    assert asked_for(config_of(path, public, data=CUT | data)) == lacking


def coded(x):
    x[:, 1] = np.arange(LENGTH) // 25
    return x


SIGNALS, MATRICES = signals(Y, 3, LENGTH), covariances(Y, 3)
TRIANGLES, LOWER = MATRICES[:, *np.tril_indices(3)], {"triangle": "lower", "diagonal": "stored"}
ONSETS = {"X": np.hstack(SIGNALS).T, "channels": NAMES, "onset": np.arange(COUNT + 1) / 2}
# Arrays that replace a plain file's, the config's sections, and what is asked for.
ARRAYS = {
    "named channels": ({"X": SIGNALS, "channels": NAMES}, {"data": {"bands": [10]}}, []),
    "codes": ({"X": coded(SIGNALS.copy()), "channels": NAMES}, {}, ["channels"]),
    "another rate": ({"X": SIGNALS}, {"data": {"sfreq": 128}}, ["sfreq"]),
    "matrices last": ({"X": MATRICES.T}, {}, []),
    "bands first": ({"X": np.stack([MATRICES] * 2)}, {}, ["sample_axis"]),
    "triangles": ({"X": TRIANGLES}, {"data": {"triangle": "lower"}}, ["triangle"]),
    "triangles as stated": ({"X": TRIANGLES}, {"data": LOWER}, []),
    "triangles last": ({"X": TRIANGLES.T}, {"data": LOWER}, ["sample_axis"]),
    "seconds": (ONSETS, {"data": CUT}, ["onset_unit"]),
    "seconds as stated": (ONSETS, {"data": CUT | {"onset_unit": "seconds"}}, []),
    "rows": ({"X": SIGNALS[:, 0]}, {}, ["triangle"]),
    "rows as stated": ({"X": SIGNALS[:, 0]}, {"data": {"kind": "signals"}}, []),
    "names like codes": (
        {"y": Y, "classes": ["1", "0"]},
        {"public": {"classes": [0, 1, 2]}},
        ["the"],
    ),
    "a number twice": ({}, {"public": {"classes": ["1", "2", "1.0"]}}, ["public.classes"]),
    "decimal commas": (
        {"y": [f"{k},5" for k in Y]},
        {"task": "regression", "public": {"target_mean": [0], "target_scale": [1]}},
        ["decimal"],
    ),
}


@pytest.mark.parametrize("case", ARRAYS)
def test_what_an_array_leaves_open(tmp_path, case):
    arrays, sections, lacking = ARRAYS[case]
    np.savez(tmp_path / "d.npz", **{"X": MATRICES, "y": Y + 1, "sfreq": 100} | arrays)
    assert asked_for(config_of(tmp_path / "d.npz", **sections)) == lacking


def test_what_one_file_of_a_folder_could_decide(tmp_path):
    own = {"model": "tests.layouts:signals"}
    path, data = write_files(tmp_path / "a", "added"), {"channels": NAMES}
    assert asked_for(config_of(path, data=data, **own)) == ["sfreq", "model.input"]
    for k, x in enumerate([SIGNALS[0], *MATRICES]):  # the first makes signals of the others
        (place := tmp_path / "b" / "train" / str(k % 2 + 1)).mkdir(parents=True, exist_ok=True)
        np.save(place / f"{k}.npy", x)
    assert asked_for(config_of(tmp_path / "b", split={})) == ["kind", "split.test_fraction"]


def test_land_cover_windows_must_be_apart_and_not_drawn(earth):
    keys = ["dynamic_earth_net.stride", "dynamic_earth_net.samples_per_scene"]
    few = {"days": 2, "months": ["2018-03"]}
    assert (
        asked_for(config_of(earth[0], {"classes": ["forest"]}, data={"dynamic_earth_net": few}))
        == keys
    )
    apart = {"dynamic_earth_net": few | {"stride": 17, "samples_per_scene": None}}
    assert asked_for(config_of(earth[0], {"classes": ["forest"]}, data=apart)) == []


def test_a_stated_channel_stays_whatever_it_holds(tmp_path):
    x = coded(SIGNALS.copy())
    np.savez(tmp_path / "d.npz", X=x, y=Y + 1)
    assert asked_for(config_of(tmp_path / "d.npz")) == ["channels"]
    values = config_of(tmp_path / "d.npz", data={"channels": [1, 2, 3]})
    assert np.array_equal(private_data(FederatedConfig.parse(values, "test")).signals, x)


def test_a_singular_row_changes_no_nearly_singular_one():
    x = torch.randn(600, 4, 30, dtype=torch.float64) * torch.tensor([[10], [1], [1], [1]])
    x = x - x.mean(1, keepdim=True) + torch.logspace(-8, -5, 600)[:, None, None] * x.flip(0)
    values = config_of("", {"shape": [4, 4]})
    values["federation"]["dtype"] = "float64"
    model = FederatedConfig.parse(values, "test").initial_model()
    dataset = Dataset(x @ x.mT, np.ones(600, int))
    is_singular = model._preprocessing[1].singular(model._preprocessing[0](dataset.X)).numpy()
    rows = np.flatnonzero(~is_singular)
    alone, beside = (
        client_tensors(model, dataset, own, "")[0] for own in (rows, [*rows, is_singular.argmax()])
    )
    assert torch.equal(alone, beside[:-1])


def test_a_stated_shape_binds(command, tmp_path):
    values = config_of(write_stack(tmp_path, "none"), {"shape": [4, 4]})
    (tmp_path / "c.yaml").write_text(json.dumps(values))
    printed = command("federate", tmp_path / "c.yaml", "--out", tmp_path / "run", fails=True)
    assert "d.npz has samples (3, 3), not public.shape [4, 4]" in printed.err


@pytest.mark.parametrize("guess", ["spelling", "pause", "column", "scale"])
def test_a_judgement_that_no_option_states_is_refused(tmp_path, guess):
    mne, (x, y) = pytest.importorskip("mne"), trials("none")
    marks, x = np.outer(y, np.arange(LENGTH) == 1).ravel(), np.hstack(x)
    if guess in ("pause", "column"):
        clock = np.arange(len(marks)) / 100 + (np.arange(len(marks)) > 300) * 9 * (guess == "pause")
        header = ",".join(["time", *NAMES, "marker" if guess == "pause" else "aux"])
        table, path = np.column_stack([clock, *x, marks]), tmp_path / "S1.csv"
        np.savetxt(path, table, delimiter=",", header=header, comments="")
    else:
        info = mne.create_info([*NAMES, "STI"], 100.0, ["eeg"] * 3 + ["stim"])
        raw = mne.io.RawArray(
            np.vstack([x, marks * 1e-6 * (guess == "scale")]), info, verbose=False
        )
        if guess == "spelling":
            raw.set_annotations(mne.Annotations([1, 2], 0, ["Stimulus/S  1", "Stimulus/S  2"]))
        raw.save(path := tmp_path / "S1_raw.fif", verbose=False)
    assert set(asked_for(config_of(path, data=CUT))) == {"options"}


def write_triggers(path, change):
    mne, (x, y) = pytest.importorskip("mne"), trials("none")
    marks = change(np.outer(y, np.arange(LENGTH) == 1).ravel().astype(float))
    info = mne.create_info([*NAMES, "STI"], 100.0, ["eeg"] * 3 + ["stim"])
    padded = np.pad(np.vstack([np.hstack(x), marks]), ((0, 0), (0, 9)))
    mne.io.RawArray(padded, info, verbose=False).save(path, verbose=False)


# How a file loses all its trials, and the guess that is to blame.
SKIPPED = {
    "no events": (np.zeros_like, None),
    "other events": (lambda marks: 7 * marks, None),
    "a faint analogue line": (lambda marks: 1e-3 * np.sin(np.arange(len(marks))), None),
    "a fraction": (lambda marks: marks + 2.5 * (np.arange(len(marks)) == 20), "times 1000"),
    "a busy line": (lambda marks: marks + 8 * (np.arange(len(marks)) % 2 == 0), "too often"),
}


@pytest.mark.parametrize("case", SKIPPED)
def test_a_skipped_file_hides_no_guess(tmp_path, case):
    change, guess = SKIPPED[case]
    for name in ("S1", "S2", "S3"):
        write_triggers(tmp_path / f"{name}_raw.fif", change if name == "S2" else np.copy)
    assert len(load(tmp_path, **CUT)) == 2 * COUNT
    config = FederatedConfig.parse(config_of(tmp_path, data=CUT), "test")
    if guess is None:
        assert len(private_data(config)) == 2 * COUNT
    else:
        with pytest.raises(ValueError, match=f"in S2_raw.fif, which is left out, .*{guess}"):
            private_data(config)


def test_one_annotation_cannot_hide_a_stimulus_channel(tmp_path):
    mne = pytest.importorskip("mne")
    for name in ("S1", "S2"):
        write_triggers(path := tmp_path / f"{name}_raw.fif", np.copy)
    raw = mne.io.read_raw(path, preload=True, verbose=False)
    stimulus = raw.copy().pick("stim").ch_names
    raw.set_annotations(mne.Annotations([1], [0], stimulus)).save(path, overwrite=True)
    with pytest.raises(ValueError, match="a stimulus channel is skipped"):
        private_data(FederatedConfig.parse(config_of(tmp_path, data=CUT), "test"))


def test_a_guess_outlasts_the_same_words_about_another_file(tmp_path):
    mne = pytest.importorskip("mne")
    for name in ("S1", "S2"):
        (tmp_path / name).mkdir()
        write_triggers(path := tmp_path / name / "a_raw.fif", np.copy)
        if name == "S1":  # its event file replaces nothing
            raw = mne.io.read_raw(path, preload=True, verbose=False).pick("eeg")
            raw.save(path, overwrite=True, verbose=False)
        mne.write_events(tmp_path / name / "a-eve.fif", np.array([[1, 0, 1], [51, 0, 2]]))
    assert asked_for(config_of(tmp_path, data=CUT)) == ["options"]


def test_one_row_of_a_bids_table_renames_no_other(tmp_path):
    def config(last, events):
        rows = ["onset\ttrial_type\tvalue", "0\tgo\t1", "1\tgo\t1", "2\tstop\t3", *last]
        (tmp_path / "sub-1_events.tsv").write_text("\n".join(rows))
        return config_of(tmp_path / "sub-1_eeg.fif", data=CUT | {"events": events})

    write_triggers(tmp_path / "sub-1_eeg.fif", np.zeros_like)
    for last in ([], ["3\tgo\t2"]):
        assert len(private_data(FederatedConfig.parse(config(last, ["go/1", "stop"]), "test"))) == 3
    assert asked_for(config(["3\tgo\t2"], ["1", "stop"])) == ["options"]


def test_a_column_of_labels_is_not_given_up_in_silence(tmp_path):
    x, y = trials("none")
    marks = np.outer(y, np.arange(LENGTH) == 1).ravel()
    many = marks + np.arange(len(marks)) * (np.arange(len(marks)) % 5 == 3)
    for name, own in (("S1", marks), ("S2", many), ("S3", marks)):
        table, header = np.column_stack([*np.hstack(x), own]), ",".join([*NAMES, "label"])
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header=header, comments="")
    assert asked_for(config_of(tmp_path, data=CUT | {"tmax": 0.4})) == ["options"]
