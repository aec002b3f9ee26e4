"""What MNE leaves undone in EDF and BDF: old encodings, scaled or slow codes, and pauses."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data._limits import check_bytes
from torchriem.data._options import LoadOptions
from torchriem.data._recordings._raw import annotate_by_clock
from torchriem.data._samples._channels import carries_codes

_ANNOTATION = re.compile(r"([+-][\d.]+)\x15?([\d.]*)\x14([^\0]*)")


def open_edf(mne: Any, path: Path, options: LoadOptions) -> Any:
    # As a stimulus channel, MNE would cut a code of 0.9999 down to 0.
    read, encoding = partial(mne.io.read_raw, path, stim_channel=None), "utf-8"
    try:
        raw = read()
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        raw = read(encoding=(encoding := options.encoding or "latin1"))
    status = [name for name in raw.ch_names if name.lower() in ("status", "trigger")]
    if status and path.suffix.lower() == ".bdf":
        levels = np.unique(raw.get_data(status))
        if np.abs(levels - levels.round()).max() > 0.01 or (np.diff(levels.round()) == 0).any():
            raw = read(stim_channel=status, encoding=encoding)  # the header's scale is not theirs
    content = np.memmap(path, np.uint8, "r")
    count = int(bytes(content[252:256]).strip(b"\0"))
    labels = np.char.strip(np.char.decode(content[256:][: 16 * count].view("S16"), "latin1"))
    sizes = content[256 + 216 * count :][: 8 * count].view("S8").astype(int)  # in one record
    is_text = np.char.endswith(labels, "DF Annotations")
    for size in set(sizes[~is_text]) - {sizes[~is_text].max(initial=0)}:
        # Resampled like a signal, codes would ring, and pass for one.
        slow = read(include=labels[sizes == size].tolist(), encoding=encoding)
        for name, row in zip(slow.ch_names, slow.get_data(), strict=True):
            if name in raw.ch_names and carries_codes(row):
                check_bytes(path, 8 * int(raw.n_times) * count)
                raw.load_data()[name] = row[np.arange(raw.n_times) * len(row) // raw.n_times]
    if bytes(content[193:197]) == b"DF+D":  # each record states when it starts
        is_text = is_text.repeat(sizes * (3 if content[0] == 255 else 2))
        body = content[256 * (count + 1) :]
        records = body[: len(body) - len(body) % len(is_text)].reshape(-1, len(is_text))
        lists = [_ANNOTATION.findall(bytes(row).decode(encoding)) for row in records[:, is_text]]
        notes = [(t, d or 0, n) for own in lists for t, d, text in own for n in text.split("\x14")]
        starts = [float(own[0][0]) for own in lists]
        clock = np.add.outer(starts, raw.times[: raw.n_times // len(starts)])
        annotate_by_clock(mne, raw, clock.ravel(), notes)
    return raw
