"""The files beside a recording that hold its events and the types of its channels."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._text import read_text
from torchriem.data._readers._variables import reading
from torchriem.data._recordings._cutting import wanted_labels
from torchriem.data._recordings._raw import BAD, BREAK, matches
from torchriem.data._samples._channels import channel_key
from torchriem.data._summary import Guess

_BRAIN = re.compile("|s?eeg|ecog|dbs|meg.*|nirs.*", re.I)
_NO_EVENT = re.compile(f"{BAD.pattern}|{BREAK.pattern}", re.I)
_WHOLE = r"^(-?\d+)\.0*$"  # pandas writes 1.0 in a column that has gaps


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


def _names(rows: Any, options: LoadOptions, said: list[str]) -> Any:
    """Of a BIDS table's events, from the column that has the wanted ones."""
    kinds, values, wanted = rows["trial_type"], rows["value"], set(options.events or ())
    names = kinds.where(kinds != "", values)
    missing = wanted.difference(wanted_labels(names.to_numpy(str), list(wanted), []))
    if missing == wanted and any(wanted_labels(values.to_numpy(str), list(wanted), [])):
        said.append(Guess("the events are those of the column value"))
        return values
    # As in mne-bids, a type that has several values is named with each: "stimulus/11".
    is_plain = (values.groupby(names).transform("nunique") == 1) | (options.cuts and not missing)
    full = names + "/" + values.replace("", "na")
    asked = names.mask(full.isin(wanted), full)  # whatever values the other rows have
    found = asked.where(is_plain, full)
    old, new = (wanted_labels(own.to_numpy(str), list(wanted), []) for own in (asked, found))
    if not np.array_equal(old, new):
        said.append(Guess("the events of a type that has several values are matched by value"))
    return found


def _add_event_file(mne: Any, raw: Any, path: Path, said: list[str]) -> bool:
    stem, notes = re.sub(r"([-_]raw)?\.\w+(\.gz)?$", "", path.name), raw.annotations
    for file in sorted(path.parent.glob("*eve*")):
        if re.fullmatch(re.escape(stem) + r"([-_]raw)?([-_]eve\.fif(\.gz)?|\.eve)", file.name):
            with reading(file, "event"):
                samples, _, codes = mne.read_events(file).T
            notes.delete(is_old := np.isin(notes.description.tolist(), codes.astype(str)))
            notes.append(samples / raw.info["sfreq"], 0, codes.astype(str))
            note = f"the events of {file.name} replace those of any stimulus channel"
            said.append(Guess(note) if "stim" in raw or is_old.any() else note)
            return True
    return False


def add_events(mne: Any, raw: Any, path: Path, options: LoadOptions, said: list[str]) -> bool:
    """Whether a file beside the recording has given the events, so that no channel does."""
    (file, table), notes = _bids_table(path, "events", options), raw.annotations
    if table.empty:  # MNE's file has no durations, which windows need
        return not (options.y or options.segment) and _add_event_file(mne, raw, path, said)
    for column in {"onset", options.y or "onset"}.difference(table):
        raise DataError(f"{file} has no column {column!r}")
    blank = {"duration": "", "value": "", "trial_type": table.get("stim_type", "")}
    rows = table.assign(**{key: own for key, own in blank.items() if key not in table})
    rows = rows[~rows["onset"].str.fullmatch("(?i)|nan")].replace(_WHOLE, r"\1", regex=True)
    names = rows[options.y] if options.y else _names(rows, options, said)
    notes.delete(~matches(_NO_EVENT, notes.description))
    # Bad spans and breaks apply whichever column names the events.
    marks = [own[matches(_NO_EVENT, own)] for own in (rows["trial_type"], rows["value"])]
    for own in (names[names != ""], *marks):
        with reading(file, "BIDS"):
            times = rows.loc[own.index, ["onset", "duration"]].replace("", "0").to_numpy(float)
        notes.append(times[:, 0] + raw.first_time, times[:, 1], own.to_numpy(str))
    return True
