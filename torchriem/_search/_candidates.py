"""The front ends that auto tries, given only the trials' shape and perhaps their rate."""

import math

# With no rate, frequencies in Hz are tried as if it were each of these.
_LIKELY_RATES = (128.0, 384.0)
_TOP_HZ, _WIDTHS_HZ = 45, (1, 2, 4)
_LARGEST, _LARGEST_IN_A_BANK, _WIDEST_BANK = 80, 32, 12_000
_COSINES = (8, 16, 32)
_LOCAL = ((4, "1,3"), (8, "1,3"), (16, "1,3"), (6, "1,3/trial"))  # behind so many components


def _fewer(channels: int, most: float) -> str:
    return f"components:{max(1, int(most))}+" if channels > most else ""


def _bank(channels: int, edges: str, count: int) -> str:
    most = min(_LARGEST_IN_A_BANK, math.sqrt(2 * _WIDEST_BANK / count))
    return f"{_fewer(channels, most)}bands:{edges}"


def _banks(channels: int, length: int, sfreq: float | None) -> list[str]:
    nyquist, banks = (sfreq or 1) / 2, []
    nyquist = math.floor(nyquist * 1e4) / 1e4 or nyquist
    octaves = [f"{nyquist / 2**k:.9g}" for k in range(min(7, int(math.log2(length)) - 1))][::-1]
    if len(octaves) > 1:
        bands = (f"{low}-{high}" for low, high in zip(["0", *octaves], octaves, strict=False))
        banks.append(_bank(channels, ",".join(bands), len(octaves)))
    if length >= 32:
        banks.append(_bank(channels, f"0-{nyquist:.9g}/{nyquist / 8:.4g}", 8))
    return banks + banks_in_hertz(channels, length, sfreq)


def banks_in_hertz(channels: int, length: int, sfreq: float | None) -> list[str]:
    banks = []
    for rate in [sfreq] if sfreq else _LIKELY_RATES:
        hertz = 1 if sfreq else 1 / rate
        for width in (width for width in _WIDTHS_HZ if width * length >= 0.99 * rate):
            low = width / 2 % 2  # which centres the narrowest bands on whole frequencies
            count = int((min(_TOP_HZ, 0.48 * rate) - low) / width)
            edges = f"{low * hertz:.4g}-{(low + count * width) * hertz:.4g}/{width * hertz:.4g}"
            banks += [_bank(channels, edges, count)] if count > 2 else []
    return banks


def _passed(low: float, high: float, sfreq: float | None) -> tuple[str, int]:
    """Steps that keep this band at no more than a few points a cycle, and their decimation."""
    rate = sfreq or _LIKELY_RATES[0]
    if high > 0.45 * rate:
        return "", 1
    hertz, step = 1 if sfreq else 1 / rate, max(1, int(rate / (3 * high)))
    decimation = f"decimate:{step}+" if step > 1 else ""
    return f"bands:{low * hertz:.4g}-{high * hertz:.4g}+{decimation}", step


def front_ends_to_try(
    shape: tuple[int, ...], sfreq: float | None, classes: int, is_ragged: bool
) -> list[str]:
    """`shape` has the shortest trial's length. `classes` is 0 if the task has none."""
    (channels, length), unit = shape, max(1, round((sfreq or _LIKELY_RATES[0]) / 64))
    found = [f"{_fewer(channels, 2 * _LARGEST)}covariance", *_banks(channels, length, sfreq)]
    for copies, lag in ((2, 1), (4, 1), (4, unit), (8, unit), (4, 4 * unit)):
        if (copies - 1) * lag <= length / 3:
            found.append(f"{_fewer(channels, _LARGEST / copies)}delays:{copies}x{lag}")
    few, many = _fewer(channels, _LARGEST_IN_A_BANK), _fewer(channels, 64)
    if length >= 12:
        found.append(f"{few}windows:3")
    if length >= 6:
        found += [f"{_fewer(channels, count)}local:{text}" for count, text in _LOCAL]

    rhythms, step = _passed(8, 30, sfreq)
    if rhythms and length >= 32 * step:
        found += [f"{many}{rhythms[:-1]}".partition("+decimate")[0], f"{rhythms}{few}windows:3"]
        found.append(f"{rhythms}{_fewer(channels, _LARGEST / 3)}delays:3x1")

    found += [f"{many}basis:{count}" for count in (1, 4, *_COSINES) if count <= 0.7 * length]
    for count in dict.fromkeys(min(count, length) for count in _COSINES):
        found += [f"{many}waveform:{count}", f"{many}whiten+waveform:{count}"]
    slow, step = _passed(1, 20, sfreq)
    slow = slow if length >= 16 * step else ""
    if length >= 32 * step:
        found += [f"{slow}{many}basis:16", f"{slow}{many}whiten+waveform:32"]
    if 0 < classes <= _LARGEST / 2 and not is_ragged:
        filters = min(3, channels, _LARGEST // (2 * classes))
        found += [f"xdawn:{filters}", f"{slow}xdawn:{filters}"]
        if (classes + 1) * channels <= _LARGEST:
            found.append(f"{slow}prototypes")

    broad, step = _passed(4, 40, sfreq)
    for size, taps in ((20, 25), (16, 49)):
        if length >= 2 * taps * step:
            found.append(f"{broad}{_fewer(channels, 24)}learned:{size}x{taps}")
    return list(dict.fromkeys(found))
