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
SENSOR = re.compile(
    r"(acc(el\w*)?|gyro?(scope)?|mag\w*|a)([xyz]|channel\d)m?g?|(ppg|heartrate|hsi|impedance)\w*"
    rf"|(pow|eq|delta|theta|alpha|beta|gamma){SITE}\w*|\w*quality|cm|sync"
)


def other_sensors(names: Sequence[str]) -> set[str]:
    """Eyes, heart and a device's status; and beside EEG, what else it measures or derives."""
    keys = {name: channel_key(name) for name in names}
    found = {name for name, key in keys.items() if _NEVER.match(plain_name(key))}
    sites = {site[0] for site in map(_ELECTRODE.match, keys.values()) if site}
    has_sites = len(sites) > 1 and not all(re.match(r"f[z\d]", site) for site in sites)  # or forces
    if not (has_sites or any(name.lower().startswith("eeg") for name in names)):
        return found
    if not any(key.startswith("x4") for key in keys.values()):  # or X is a depth electrode
        found |= {name for name, key in keys.items() if re.match(r"x[123](?!\d)", key)}
    return found | {n for n, k in keys.items() if _WORD.match(k) or SENSOR.fullmatch(plain_name(k))}
