"""The Cuban qEEG norms: qEEGt's NRM files, which no library reads, and people measured as the norms were."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Source, Spectra
from eegcohort.core.arrays import AnyArray, FloatArray
from eegcohort.core.catalog import (
    BAND_POWER,
    MEAN_FREQUENCY,
    QEEG_MEASURES,
    RELATIVE_POWER,
    SPECTRUM,
    Feature,
    feature_name,
    feature_table,
    hertz,
)
from eegcohort.core.conditions import CLOSED, OPEN, Condition
from eegcohort.core.errors import InputError
from eegcohort.core.notes import some
from eegcohort.io.tables.features import SpectraSource
from eegcohort.norms.published import AgeCurves, NormAtAges, PublishedNorms, ages_of
from eegcohort.preprocessing.filters import LOG_SPECTRA, SPECTRA_CHANNELS

NAME = "the Cuban qEEG norms"
FEWEST_ELECTRODES = 17
_DESCRIPTION = (
    "These are means and SDs by age of 211 healthy people in Havana, from the qEEGt toolbox (Bosch-Bayard et al. 2020, "
    "doi:10.3389/fninf.2020.00033). Spectra at the 19 channels of the 10-20 system were taken against their average, "
    "in steps of 0.39 Hz from 1.56 to 19.14 Hz, and scale-corrected over the same bins in person and norm. The norms "
    "of band power took their topography from the narrow-band norms."
)
_OLDEST = 87.0  # the sample's stated range ends here, though the files' grid goes on

BAND_BINS = {"delta": (4, 9), "theta": (10, 19), "alpha": (20, 32), "beta": (33, 49), "total": (4, 49)}
"""Each band's first and last bin, counted from 1."""
_FIRST = BAND_BINS["total"][0] - 1  # lower bins are in no band, and lie on the flank of the usual high-pass filter
STEP_HZ = 1 / 2.56
FREQUENCIES = STEP_HZ * np.arange(1, 50)
_HZ = FREQUENCIES[_FIRST:]
_BANDS = {band: slice(first - 1 - _FIRST, last - _FIRST) for band, (first, last) in BAND_BINS.items()}
_COARSEST_HZ = 1.0
_MUST_HOLD = slice(_BANDS["theta"].start, _BANDS["alpha"].stop)

CHANNELS = (
    "Fp1",
    "Fp2",
    "F3",
    "F4",
    "C3",
    "C4",
    "P3",
    "P4",
    "O1",
    "O2",
    "F7",
    "F8",
    "T7",
    "T8",
    "P7",
    "P8",
    "Fz",
    "Cz",
    "Pz",
)
STATES: dict[Condition, str] = {CLOSED: "A", OPEN: "B"}

_SOURCE = "the folder EEGnorms of github.com/CCC-members/QEEGT-Toolbox"
_MARK, _TITLE_BYTES = b"QEEGT Norms", 100


class Remeasured(NamedTuple):
    """A cohort on the features of published norms."""

    cohort: Cohort
    shift: FloatArray | None  # what brings each raw value to the norms' scale
    reasons: dict[str, str]  # why a recording lacks some or all values


@dataclass(frozen=True)
class CubanFiles:
    """One condition's scale-corrected norms against the average reference. Arrays are (mean and SD, ages, ..., 19)."""

    ages: FloatArray
    spectrum: FloatArray  # ln power in each of `FREQUENCIES`
    power: FloatArray  # ln power in each band
    relative: FloatArray  # the logit of each band's share of the total
    frequency: FloatArray  # each band's mean frequency


def cuban_norms(files: CubanFiles) -> PublishedNorms:
    """The norms of every feature of `cuban_features`, in its order."""
    rows = np.concatenate([files.spectrum[:, :, _FIRST:], _band_power(files), files.relative, files.frequency], axis=2)
    mean, sd = rows.reshape(2, len(files.ages), -1)
    whole = AgeCurves(tuple(cuban_features()["feature"]), files.ages, NormAtAges(mean, sd))
    ages = np.unique(np.minimum(files.ages, _OLDEST).round(2))
    return PublishedNorms(NAME, _DESCRIPTION, (replace(whole, ages=ages, moments=whole.at(ages)),))


def _band_power(files: CubanFiles) -> FloatArray:
    """The norms of band power, with the topography of the narrow-band norms.

    The broad-band file's own is high at the centre and low at the temples, as against the ears. It departs from the sum
    of the bins by up to 3 SD, and healthy people follow the bins. The file still gives the SD, and the level over all
    channels: a mean log of sums lies above the log sum of mean logs.
    """
    bins = np.exp(files.spectrum[0, :, _FIRST:])
    summed = np.log(STEP_HZ * np.stack([bins[:, own].sum(axis=1) for own in _BANDS.values()], axis=1))
    mean, sd = files.power
    return np.stack([summed + (mean - summed).mean(axis=2, keepdims=True), sd])


def cuban_features() -> pd.DataFrame:
    """The ``features`` table: each bin of the spectrum, then the three measures of each band."""
    return feature_table(_features())


def _features() -> Iterator[Feature]:
    edges = {band: (round(_HZ[bins][0], 2), round(_HZ[bins][-1], 2)) for band, bins in _BANDS.items()}
    kinds = [(SPECTRUM, f"{hz:.2f} Hz", (round(hz, 2),) * 2) for hz in _HZ]
    kinds += [(measure, *band) for measure in (BAND_POWER, RELATIVE_POWER, MEAN_FREQUENCY) for band in edges.items()]
    for key, band, span in kinds:
        if (key, band) == (RELATIVE_POWER, "total"):
            continue
        measure = QEEG_MEASURES[key]
        kind = f"{measure.label}, {band}" + (f" ({hertz(span)})" if key != SPECTRUM else "")
        divisor = edges["total"] if key == RELATIVE_POWER else (math.nan, math.nan)
        for channel in CHANNELS:
            name = feature_name(key.lower().replace(" ", "_"), band.replace(" ", ""), channel)
            label = f"{kind}, {channel}"
            bounds = (measure.lower, measure.upper)
            yield Feature(name, key, band, channel, None, measure.unit, label, measure.family, *bounds, *span, *divisor)


def measure_cohort(cohort: Cohort, files: CubanFiles, sources: Mapping[str, Source]) -> Remeasured:
    """The cohort on the norms' features.

    Raw power is divided by the person's geometric mean over the channels and bins that they have. The norms were
    divided by theirs over all 49 bins, so the shift is the norm's own mean over the person's channels and bins.
    """
    features, ages = cuban_features(), ages_of(cohort.recordings)
    raw, levels = np.full((len(ages), len(features)), np.nan, order="F"), np.zeros(len(ages))
    reasons = {}
    for row, name in enumerate(cohort.recordings["recording_id"]):
        if name not in cohort.arrays:
            if cohort.recordings["status"].iloc[row] == "included":
                reasons[name] = "No z: a feature table holds no spectrum. Supply recordings, cross-spectra or spectra."
            continue
        source = sources.get(name)
        table = source.spectra if isinstance(source, SpectraSource) else None
        logs = _from_table(table) if table else _from_arrays(cohort.arrays[name])
        if fault := (table and _table_fault(table)) or _fault(logs):
            reasons[name] = f"No z: {fault}"
            continue
        held = np.isfinite(logs)
        raw[row] = _values(logs - logs[held].mean())
        by_age = files.spectrum[0, :, _FIRST:][:, held].mean(axis=1)
        levels[row] = np.interp(ages[row], files.ages, by_age) if np.isfinite(ages[row]) else by_age.mean()
        if not held.all():
            reasons[name] = _lacking(held)
    shift = levels[:, None] * features["measure"].isin([SPECTRUM, BAND_POWER]).to_numpy()
    return Remeasured(replace(cohort, features=features, raw=raw), shift, reasons)


def _values(logs: FloatArray) -> FloatArray:
    """Every feature from ln power, (bins, channels). A band that lacks a bin has no value."""
    power = np.exp(logs)
    sums = np.array([power[bins].sum(axis=0) for bins in _BANDS.values()])
    shares = sums[:-1] / sums[-1]
    centres = np.array([_HZ[bins] @ power[bins] for bins in _BANDS.values()]) / sums
    return np.concatenate([logs, np.log(sums * STEP_HZ), np.log(shares / (1 - shares)), centres]).ravel()


def _in_order(logs: FloatArray, channels: list[str]) -> FloatArray:
    """From (channels, bins) to (bins, the norms' channels)."""
    return pd.DataFrame(logs, channels).reindex(CHANNELS).to_numpy(float).T


def _from_arrays(arrays: Mapping[str, AnyArray]) -> FloatArray:
    """Signals and cross-spectra are measured on the norms' own bins, against the average of the montage."""
    logs = arrays[LOG_SPECTRA][:, -len(_HZ) :].astype(float) * np.log(10)
    return _in_order(logs, arrays[SPECTRA_CHANNELS].tolist())


def _from_table(table: Spectra) -> FloatArray:
    """Bins of at most half the norms' width are averaged, and wider ones interpolated."""
    given = table.frequencies
    power = np.where(np.isfinite(table.power) & (table.power > 0), table.power, np.nan)
    logs = np.full((len(power), len(_HZ)), np.nan)
    for at in np.flatnonzero((given[0] - 0.02 <= _HZ) & (given[-1] + 0.04 >= _HZ)):
        distance = np.abs(given - _HZ[at])
        if (inside := distance <= STEP_HZ / 2 + 1e-9).sum() >= 2:
            logs[:, at] = np.log(power[:, inside].mean(axis=1))
        elif distance.min() <= 0.04:
            logs[:, at] = np.log(power[:, distance.argmin()])
        elif (gap := given[above := np.searchsorted(given, _HZ[at])] - given[above - 1]) <= _COARSEST_HZ + 0.02:
            share = (given[above] - _HZ[at]) / gap
            logs[:, at] = np.log(power[:, [above - 1, above]]) @ [share, 1 - share]
    return _in_order(logs, list(table.channels))


def _table_fault(table: Spectra) -> str | None:
    silent = [name for name, row in zip(table.channels, table.power, strict=True) if not row.any()]
    if len(silent) != 1:
        return None
    return (
        f"{silent[0]} has no power, as a reference electrode has, and the norms are against the average. Compute the "
        "spectra against the average, or delete that channel's rows if it is only a dead one."
    )


def _fault(logs: FloatArray) -> str | None:
    held = np.isfinite(logs)
    if 0 < (electrodes := held.any(axis=0).sum()) < FEWEST_ELECTRODES:
        return (
            f"the recording has {electrodes} of the norms' 19 electrodes, and {FEWEST_ELECTRODES} are needed for "
            "their average reference and scale. Supply a full 10-20 cap."
        )
    if held[_MUST_HOLD].all(axis=0).sum() < FEWEST_ELECTRODES:
        return (
            f"the spectrum must cover {_HZ[_MUST_HOLD][0]:.1f}–{_HZ[_MUST_HOLD][-1]:.1f} Hz in steps of at most "
            f"{_COARSEST_HZ:g} Hz, at {FEWEST_ELECTRODES} channels of the 10-20 system. Check its filters and names."
        )
    return None


def _lacking(held: AnyArray) -> str:
    present, parts = held.any(axis=0), []
    if not present.all():
        parts.append(f"No z at {some(np.array(CHANNELS)[~present])}, which it lacks.")
    if not (bins := np.logical_and.reduce(held[:, present], axis=1)).all():
        bands = [band for band, own in _BANDS.items() if not bins[own].all()]
        parts.append(
            f"Its spectrum lacks {(~bins).sum()} bins ({some((f'{hz:.2f}' for hz in _HZ[~bins]), 3)} Hz), "
            f"so there is no z for these, for the bands that hold them ({', '.join(bands)}) or for relative power."
        )
    return " ".join(parts)


def file_names(condition: Condition) -> tuple[str, str]:
    """The narrow-band file and the broad-band one."""
    return f"{STATES[condition]}_AVR_PG_NB_.NRM", f"{STATES[condition]}_AVR_PG_BB_.NRM"


def read_folder(folder: Path) -> dict[Condition, CubanFiles]:
    """The norms of each condition that ``folder``, or its ``EEGnorms``, has files for."""
    try:
        inner = [path for path in folder.iterdir() if path.name.casefold() == "eegnorms" and path.is_dir()]
        files = {path.name.upper(): path for place in (*inner, folder) for path in place.iterdir()}
        found = {}
        for condition in STATES:
            names = file_names(condition)
            if all(name in files for name in names):
                found[condition] = _read_pair(files[names[0]], files[names[1]], condition)
            elif any(name in files for name in names):
                raise InputError(f"{folder} has only one of {' and '.join(names)}. Copy the other from {_SOURCE}.")
    except OSError as error:
        raise InputError(f"{error.filename or folder} cannot be read: {error.strerror}. Check the path.") from error
    if not found:
        raise InputError(
            f"{folder} is a folder without the Cuban norms: it lacks {' and '.join(file_names(CLOSED))}. Get them from "
            f"{_SOURCE}, or give --norms a norms file or a table of norms."
        )
    return found


class _Cursor:
    """A file's arrays, one after another."""

    def __init__(self, path: Path) -> None:
        self.path, self.data, self.offset = path, path.read_bytes(), _TITLE_BYTES
        self.require(self.data.startswith(_MARK), "it is not a file of qEEGt norms")

    def take(self, kind: str, *shape: int) -> AnyArray:
        size = int(np.prod(shape, dtype=object)) * np.dtype(kind).itemsize
        self.require(min(shape) > 0 and self.offset + size <= len(self.data), "it is cut short or damaged")
        self.offset += size
        return np.frombuffer(self.data[self.offset - size : self.offset], kind).reshape(shape)

    def floats(self, *shape: int) -> FloatArray:
        with np.errstate(invalid="ignore"):
            return self.take("<f4", *shape).astype(float)

    def header(self, condition: Condition, size: int) -> list[int]:
        """The sizes that follow the state and the scale, of which the first two are derivations and ages."""
        state, scaled, *sizes = self.take("<i2", size).tolist()
        self.require(state == 1 + list(STATES).index(condition), "it holds another state than its name says")
        self.require(scaled == 1, "it is not scale-corrected, though its name says so")
        self.require(sizes[0] >= len(CHANNELS) and sizes[1] > 1, "it has too few channels or ages")
        return sizes

    def check(self, *norms: FloatArray) -> None:
        self.require(self.offset == len(self.data), "it is longer than its header says")
        self.require(all(np.isfinite(each).all() and (each[1] > 0).all() for each in norms), "its values are damaged")

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise InputError(f"{self.path} cannot be used: {fault}. Get it again from {_SOURCE}.")


def _read_pair(narrow: Path, broad: Path, condition: Condition) -> CubanFiles:
    log_ages, spectrum = _read_narrow(_Cursor(narrow), condition)
    return CubanFiles(np.exp(log_ages), spectrum, *_read_broad(_Cursor(broad), condition, log_ages))


def _read_narrow(file: _Cursor, condition: Condition) -> tuple[FloatArray, FloatArray]:
    """A spectrum is stored as its first bin, and then each step to the next bin in one byte."""
    derivations, ages, bins = file.header(condition, 5)
    file.floats(1)  # the step between bins
    log_ages, frequencies = file.floats(ages), file.floats(bins)
    file.require((np.diff(log_ages) > 0).all() and np.abs(log_ages).max() < 5, "its ages are damaged")
    file.require(bins == len(FREQUENCIES) and np.allclose(frequencies, FREQUENCIES, atol=0.01), "it has other bins")
    limits = file.floats(2, 2, ages, 1, derivations)
    first = file.floats(2, ages, 1, derivations)
    coded = file.take("u1", ages, 2, bins - 1, derivations).swapaxes(0, 1)
    steps = limits[:, 0] + coded * (limits[:, 1] - limits[:, 0]) / 255
    spectrum = np.concatenate([first, steps], axis=2).cumsum(axis=2)[..., : len(CHANNELS)]
    file.check(spectrum)
    return log_ages, spectrum


def _read_broad(file: _Cursor, condition: Condition, log_ages: FloatArray) -> list[FloatArray]:
    derivations, ages, bands, ends = file.header(condition, 6)
    edges = file.take("<i2", ends, bands).T
    file.require(np.array_equal(edges, list(BAND_BINS.values())), "it has other bands")
    file.floats(1)  # the step between bins
    file.require(
        ages == len(log_ages) and np.allclose(file.floats(ages), log_ages), "its ages are not the other file's"
    )
    rows = file.floats(ages, 6 * bands - 2, derivations)[..., : len(CHANNELS)]
    parts = [np.stack(np.split(part, 2, axis=1)) for part in np.split(rows, [2 * bands, 4 * bands - 2], axis=1)]
    file.check(*parts)
    return parts
