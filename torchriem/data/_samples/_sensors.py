"""Which channels are other sensors than the signals, where only their names can tell."""

import re
from collections.abc import Sequence

from torchriem.data._samples._channels import channel_key, plain_name

SITE = r"(fp|af|f[ct]?|cp?|tp?|po?|o)(z|10|\d)"  # of the 10-20 system
_ELECTRODE = re.compile(rf"{SITE}(?=$|[\W_]|[am][12]|{SITE})")
_NEVER = re.compile(r"[hv]?eog|e[ck]g|event|(raw)?cq|adcs[te]|.*(battery|interpolated|headband)")
# These are signals too, but not beside EEG.
_WORD = re.compile(
    r"(emg|resp(iration)?|temp(erature)?|s[ap]o2|bio|misc|light|sound|gsr|erg|pleth?|counter|gyro"
    r"|acc(el)?|time(stamp)?)(?![a-z])"
)
_WHOLE = re.compile(
    r"(acc(el\w*)?|gyro?(scope)?|mag\w*|a)([xyz]|channel\d)m?g?|(ppg|heartrate|hsi|impedance)\w*"
    rf"|(pow|eq|delta|theta|alpha|beta|gamma){SITE}\w*|\w*quality|cm|sync"
)


def other_sensors(names: Sequence[str]) -> list[bool]:
    """Eyes, heart and a device's status; and beside EEG, what else it measures or derives."""
    keys = list(map(channel_key, names))
    sites = {found[0] for found in map(_ELECTRODE.match, keys) if found}
    has_sites = len(sites) > 1 and not all(re.match(r"f[z\d]", site) for site in sites)  # or forces
    has_eeg = has_sites or any(name.lower().startswith("eeg") for name in names)
    has_spares = not any(key.startswith("x4") for key in keys)  # or X is a depth electrode

    def is_other(key: str) -> bool:
        is_spare = has_spares and re.match(r"x[123](?!\d)", key)
        is_sensor = is_spare or _WORD.match(key) or _WHOLE.fullmatch(plain_name(key))
        return bool(_NEVER.match(plain_name(key)) or (has_eeg and is_sensor))

    return list(map(is_other, keys))
