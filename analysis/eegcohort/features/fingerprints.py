"""Fingerprints that show two files to hold the same recording, though one is cropped, re-referenced or resampled.

As in the recognition of music (Wang 2003), each hash describes a few successive peaks, so no two signals need aligning.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from eegcohort.cohort import Segment
from eegcohort.core.arrays import AnyArray, FloatArray
from eegcohort.preprocessing.filters import SFREQ, band_pass, filter_stretches

_RATE = 50.0
_PEAK_SECONDS = 0.3  # a peak is the highest point within this time
_INTERVALS = 5  # in a hash, each to the nearest sample
_LEVELS = 10  # to a factor of e in amplitude
_SHARED = 0.05  # of the shorter one's hashes
_FEWEST = 4


def signal_fingerprint(data: FloatArray, stretches: Sequence[Segment]) -> tuple[int, ...]:
    """Hashes of the times and sizes of the peaks in global field power at 3-15 Hz, for a signal at `SFREQ`."""
    band = filter_stretches(data, SFREQ, stretches, band_pass(3, 10), _RATE)[0]
    power = np.log(gaussian_filter1d(band.var(axis=0, dtype=float), 0.06 * _RATE) + 1e-12)
    at = np.flatnonzero(power[1:-1] == maximum_filter1d(power, 2 * round(_PEAK_SECONDS * _RATE) + 1)[1:-1]) + 1
    if len(at) <= _INTERVALS:
        return ()
    before, top, after = power[at - 1], power[at], power[at + 1]
    times = at + (after - before) / (2 * np.maximum(2 * top - before - after, 1e-12))
    intervals = sliding_window_view(np.round(np.diff(times)).astype(np.int64) % 256, _INTERVALS)
    levels = np.round(_LEVELS * sliding_window_view(top / 2, _INTERVALS + 1).mean(axis=1)).astype(np.int64) % 256
    # A steady rhythm or a pulse gives even intervals in anyone.
    uneven = np.ptp(intervals, axis=1) > 3
    return tuple(np.unique((np.column_stack([intervals, levels]) @ 256 ** np.arange(_INTERVALS + 1))[uneven]).tolist())


def spectra_fingerprint(power: AnyArray) -> tuple[int, ...]:
    """One hash of (channels, frequencies) power in single precision that ignores channel order."""
    return (int.from_bytes(hashlib.sha256(np.sort(power.astype(np.float32), axis=0).tobytes()).digest()[:7]),)


def find_copies(fingerprints: Mapping[str, AnyArray]) -> dict[str, str]:
    """For each recording that repeats an earlier one, the name of that one. It takes one sort of all the hashes."""
    names, sizes = list(fingerprints), [len(hashes) for hashes in fingerprints.values()]
    hashes = np.concatenate([np.empty(0, np.int64), *fingerprints.values()])
    order = np.argsort(hashes, kind="stable")
    hashes, owners = hashes[order], np.repeat(np.arange(len(names)), sizes)[order]
    first = owners[np.searchsorted(hashes, hashes)]
    shared = Counter(zip(owners[owners != first].tolist(), first[owners != first].tolist(), strict=True))
    copies: dict[str, str] = {}
    for later, pairs in groupby(sorted(shared), key=lambda pair: pair[0]):
        _, earlier = best = max(pairs, key=shared.__getitem__)
        size = min(sizes[later], sizes[earlier])
        if shared[best] >= max(_SHARED * size, min(_FEWEST, sizes[later])):
            copies[names[later]] = copies.get(names[earlier], names[earlier])
    return copies
