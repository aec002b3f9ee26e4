"""The files beside a recording that hold its events and the types of its channels."""

import io
import re
from pathlib import Path
from typing import Any

from torchriem._errors import import_extra
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._text import read_text
from torchriem.data._readers._variables import reading
from torchriem.data._recordings._cutting import wanted_labels
from torchriem.data._recordings._raw import BAD, BREAK
from torchriem.data._samples._channels import channel_key
from torchriem.data._summary import Guess

_BRAIN = re.compile("|s?eeg|ecog|dbs|meg.*|nirs.*", re.I)


def _bids_table(path: Path, kind: str, options: LoadOptions) -> tuple[Path, Any]:
    """The recording's own _events.tsv or _channels.tsv, or else the one that it inherits."""
    import pandas as pd

    stem, folder = re.sub(r"_split-\d+", "", path.name.rpartition("_")[0]), path.absolute().parent
    file, subject = path.with_name(f"{stem}_{kind}.tsv"), stem.partition("_")[0]
    if subject.startswith("sub-") and not file.exists() and subject in folder.parent.parts[-2:]:
        mne_bids = import_extra("mne_bids", "eeg", "A BIDS recording")
        own = mne_bids.get_bids_path_from_fname(folder / f"{stem}_eeg.edf", check=False)
        file = own.find_matching_sidecar(kind, ".tsv", on_error="warn") or file
    if not (subject.startswith("sub-") and file.exists()):
        return file, pd.DataFrame()
    with reading(file, "BIDS"):
        text = io.StringIO(read_text(file, options.encoding))
        rows = pd.read_csv(text, sep="\t", dtype=str, na_filter=False, index_col=False)
    return file, rows.rename(columns=str.strip).fillna("").map(str.strip).replace("n/a", "")


def type_channels(opened: Any, path: Path, options: LoadOptions) -> None:
    """By name, since mne-bids refuses a table whose order or spelling is not the file's."""
    names = {channel_key(name): name for name in opened.ch_names}
    for row in _bids_table(path, "channels", options)[1].to_dict("records"):
        name, kind = names.get(channel_key(row.get("name", ""))), row.get("type", "")
        if name and not _BRAIN.fullmatch(kind):
            kind = "stim" if kind.upper() == "TRIG" else "misc"
            opened.set_channel_types({name: kind}, on_unit_change="ignore")
        if name and row.get("status", "").lower() == "bad":
            opened.info["bads"] = sorted({*opened.info["bads"], name})


def _events(file: Path, table: Any, options: LoadOptions, said: list[str]) -> tuple[Any, Any, Any]:
    """Onsets, durations and names, from the column that has the wanted names."""
    columns, wanted = {*table, "duration", "trial_type", "value"}, set(options.events or ())
    rows = table[table["onset"] != ""].reindex(columns=list(columns), fill_value="")
    names = rows["trial_type"].where(rows["trial_type"] != "", rows["value"])
    missing = wanted.difference(wanted_labels(names.to_numpy(str), list(wanted), []))
    if options.y:
        names = rows[options.y]
    elif missing == wanted and not wanted.isdisjoint(rows["value"]):
        said.append(Guess("the events are those of the column value"))
        names = rows["value"]
    elif {"value", "duration"} < {*table} and (missing or not options.cuts):
        mne_bids = import_extra("mne_bids", "eeg", "A BIDS recording")
        found = mne_bids.events_file_to_annotation_kwargs(file)  # names such as "stimulus/11"
        return found["onset"], found["duration"], found["description"]
    times = rows[names != ""][["onset", "duration"]].replace("", "0").to_numpy(float)
    return times[:, 0], times[:, 1], list(names[names != ""])


def add_events(mne: Any, raw: Any, path: Path, options: LoadOptions, said: list[str]) -> bool:
    """Whether a BIDS table has replaced the annotations, but for bad spans and breaks."""
    stem, notes = re.sub(r"([-_]raw)?\.\w+(\.gz)?$", "", path.name), raw.annotations
    for file in path.parent.glob("*eve*"):
        if re.fullmatch(re.escape(stem) + r"([-_]raw)?([-_]eve\.fif(\.gz)?|\.eve)", file.name):
            with reading(file, "event"):
                samples, _, codes = mne.read_events(file).T
            notes.append(samples / raw.info["sfreq"], 0, codes.astype(str))
    file, table = _bids_table(path, "events", options)
    if table.empty:
        return False
    for column in {"onset", options.y or "onset"}.difference(table):
        raise DataError(f"{file} has no column {column!r}")
    with reading(file, "BIDS"):
        onsets, durations, names = _events(file, table, options, said)
    is_event = [not (BAD.match(name) or BREAK.match(name)) for name in notes.description]
    notes.delete(is_event)
    notes.append(onsets + raw.first_time, durations, names)
    return True
