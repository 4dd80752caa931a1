"""The demo: simulated recordings, from cortical sources through head and amplifier, built like any other cohort."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from rich.console import Console
from scipy import fft
from scipy.signal import butter, sosfiltfilt

from eegcohort.cohort import Inventory, Signal
from eegcohort.core.arrays import ComplexArray, FloatArray
from eegcohort.core.catalog import TEN_TWENTY, standard_directions
from eegcohort.io.eeg.signal import signal_from_raw
from eegcohort.io.variables import lab_variables
from eegcohort.pipeline.run import start_run
from eegcohort.settings.file import parse_settings
from eegcohort.settings.study import Settings
from eegcohort.simulate.truth import (
    BAND_EDGES,
    BATCH_PASSBAND,
    CONNECTIONS,
    SCORES,
    SITES,
    Site,
    planted_eyes_open,
    planted_recordings,
    planted_variables,
)

SECONDS = 70
_TOO_SHORT_SECONDS = 8
_HIGHEST_SOURCE_HZ = 72
_OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}

_ALPHA = ("O1", "O2", "PO7", "PO8", "POz", "P3", "P4", "Pz", "CP5", "CP6", "C3", "C4")
_THETA = ("Fz", "FCz", "Cz", "F3", "F4", "FT7", "FT8", "Pz")
_BETA = ("C3", "C4", "FC1", "FC2", "F3", "F4", "P3", "P4")

Planted = Mapping[str, Any]
"""A row of `truth.planted_recordings`."""
ELECTRODES = tuple(dict.fromkeys(name for site in SITES.values() for name in (*site.channels, *site.reference)))
_SCALP, _CORTEX = 0.09, 0.068  # radii in metres
_GRID = 1500


@dataclass(frozen=True)
class SimulatedSource:
    """A recording that is simulated when it is read, so that the demo fills no disk."""

    planted: Planted

    def content_key(self) -> str:
        return f"simulated {self.planted['recording_id']}"

    def read(self, settings: Settings) -> Signal:
        return signal_from_raw(simulate(self.planted), settings)


def demo_settings() -> Settings:
    """The settings in ``demo.toml``."""
    return parse_settings(resources.files("eegcohort.simulate").joinpath("demo.toml").read_text("utf-8"), "demo.toml")


def demo_inventory(planted: pd.DataFrame) -> Inventory:
    """Rows of `planted_recordings`, as if found on disk."""
    planted = planted.reset_index(drop=True)
    identity = planted[["recording_id", "subject_id", "session", "date", "site", "age", "sex", "subject_group"]]
    scores = planted[list(SCORES)]
    return Inventory(
        recordings=identity.assign(source="simulated", status="included", reason=None, reason_kind=None),
        attributes=scores,
        sources={row["recording_id"]: SimulatedSource(row) for row in planted.to_dict("records")},
        simulated=True,
        variables=lab_variables(identity, scores.join(planted_variables(planted)), {}, demo_settings(), []),
    )


def build_demo(store: Path, jobs: int | None = None, console: Console | None = None) -> None:
    """Build the demo store."""
    # In each worker, MNE would take 11 s to compile what it needs for 0.4 s of work on the simulated head.
    os.environ.setdefault("MNE_USE_NUMBA", "false")
    with start_run(store, demo_settings(), jobs, None, console, replace=True) as run:
        planted = planted_recordings()
        run.build(replace(demo_inventory(planted), other=demo_inventory(planted_eyes_open(planted))))


def simulate(planted: Planted) -> mne.io.RawArray:
    """The recording as its site's amplifier would have saved it."""
    site = SITES[planted["site"]]
    rng = np.random.default_rng(planted["signal_seed"])
    samples = int(site.sfreq * (_TOO_SHORT_SECONDS if planted["fault"] == "too short" else SECONDS))
    frequencies = fft.rfftfreq(samples, 1 / site.sfreq)
    frequencies = frequencies[frequencies <= _HIGHEST_SOURCE_HZ]

    patterns, activity = _sources(planted, frequencies, rng)
    response = (
        site.gain * (1j * frequencies / (site.highpass + 1j * frequencies)) / (1 + 1j * frequencies / site.lowpass)
    )
    response *= np.clip((_HIGHEST_SOURCE_HZ - frequencies) / 10, 0, 1)
    spectrum = (_referenced(patterns, site).astype(np.complex64) @ activity) * response.astype(np.complex64)
    data = fft.irfft(spectrum, samples) * (samples * site.sfreq / 2) ** 0.5

    time = np.arange(samples) / site.sfreq
    data += site.noise * (site.sfreq / 2) ** 0.5 * _white(data.shape, rng)
    data += np.outer(rng.normal(0, 2.5, len(data)), np.sin(2 * np.pi * site.line_frequency * time))
    _spoil(data, planted, site, time, rng)
    if planted["band_passed"]:
        data = sosfiltfilt(butter(4, BATCH_PASSBAND, "band", fs=site.sfreq, output="sos"), data)

    heart = 600 * np.clip(1 - np.abs(time % 0.85 - 0.3) / 0.03, 0, 1)
    names = [site.label.format(name=name, old=_OLD_NAMES.get(name, name), upper=name.upper()) for name in site.channels]
    info = mne.create_info([*names, "ECG"], site.sfreq, "eeg")
    return mne.io.RawArray(np.vstack([data, heart]) * 1e-6, info, verbose="error")


def _sources(planted: Planted, frequencies: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, ComplexArray]:
    """Scalp patterns (electrodes, sources), and Fourier coefficients (sources, frequencies) in µV/√Hz."""
    head = np.random.default_rng(planted["head_seed"])

    def peak(centre: float, width: float, count: int, scatter: float) -> FloatArray:
        centres = centre + head.normal(0, scatter, (count, 1))
        return np.exp(-np.minimum((frequencies - centres) ** 2 / (4 * width**2), 30)) * head.lognormal(
            0, 0.2, (count, 1)
        )

    aperiodic = 1.2 * (np.hypot(frequencies, 0.8) / 8) ** (-planted["exponent"] / 2)
    # Alpha is strongest at the back of the head; the last of its sources are the mu rhythm.
    alpha = peak(planted["alpha_frequency"], 0.7, len(_ALPHA), 0.2) * np.linspace(1.15, 0.6, len(_ALPHA))[:, None]
    # Much of it is one rhythm, shared by the whole posterior cortex.
    posterior = dipoles(_ALPHA[:8], 0.12, 0.5, head).mean(axis=1, keepdims=True)
    groups = [
        (dipoles(TEN_TWENTY, 0.03, 0.1, head), np.tile(aperiodic, (len(TEN_TWENTY), 1))),
        (dipoles(TEN_TWENTY, 0.35, 1.0, head), np.tile(0.7 * aperiodic, (len(TEN_TWENTY), 1))),
        (dipoles(_ALPHA, 0.12, 0.5, head), 4.2 * planted["alpha"] * alpha),
        (posterior, 22 * planted["alpha"] * alpha[:1]),
        (dipoles(_THETA, 0.15, 0.4, head), 0.9 * planted["theta"] * peak(5.8, 1.0, len(_THETA), 0.3)),
        (dipoles(_BETA, 0.15, 0.5, head), 0.75 * planted["beta"] * peak(18.5, 2.5, len(_BETA), 1.0)),
    ]
    amplitudes = planted["amplitude"] * np.vstack([amplitude for _, amplitude in groups], dtype=np.float32)
    phasors = _white((len(amplitudes), 2 * len(frequencies)), rng).view(np.complex64)
    for connection, strength in zip(CONNECTIONS, planted["coupling"], strict=True):
        low, high = BAND_EDGES[connection.band]
        band = (frequencies >= low) & (frequencies < high)
        leader, follower = TEN_TWENTY.index(connection.channel), TEN_TWENTY.index(connection.channel_b)
        # A quarter-cycle lag, which volume conduction cannot make. The follower's power stays as it was.
        phasors[follower, band] *= np.sqrt(1 - strength**2)
        phasors[follower, band] -= 1j * strength * phasors[leader, band]
    return np.hstack([patterns for patterns, _ in groups]), amplitudes / 2**0.5 * phasors


def _white(shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
    """Noise of unit variance. Uniform draws cost a fraction of normal ones, and any filter makes them Gaussian."""
    return (rng.random(shape, dtype=np.float32) - 0.5) * 12**0.5


def _referenced(potentials: FloatArray, site: Site) -> FloatArray:
    """Rows for `ELECTRODES` to rows for the site's channels, against its reference."""
    channels, reference = ([ELECTRODES.index(name) for name in names] for names in (site.channels, site.reference))
    return potentials[channels] - potentials[reference].mean(axis=0)


def _spoil(data: FloatArray, planted: Planted, site: Site, time: FloatArray, rng: np.random.Generator) -> None:
    """Add the planted fault, in place."""
    match planted["fault"]:
        case "flat channel":
            data[site.channels.index(planted["bad_channel"])] = 0
        case "noisy channel":
            data[site.channels.index(planted["bad_channel"])] += rng.normal(0, 70, len(time))
        case "blinks":
            eyes = np.array([0, 0.94, -0.34])
            nearness = np.exp(4 * (np.array([standard_directions()[name] for name in ELECTRODES]) @ eyes - 1))
            onsets = np.cumsum(rng.uniform(1.5, 3.5, int(time[-1] / 2.5)))
            data += np.outer(_referenced(nearness, site), 220 * np.exp(-((time - onsets[:, None]) ** 2) / 0.016).sum(0))
        case "movement":
            slow = fft.irfft(fft.rfft(rng.standard_normal(data.shape))[:, : int(4 * time[-1])], len(time))
            data += 55 * slow / slow.std() * (0.75 + 0.5 * np.sin(2 * np.pi * time / 9))
        case "over-cleaned":
            # As if all but the largest few components had been removed before the file was saved.
            patterns, sizes, courses = np.linalg.svd(data - data.mean(axis=0), full_matrices=False)
            data[:] = patterns * (sizes * np.where(np.arange(len(sizes)) == 0, 1.3, 0.2)) @ courses


@cache
def _cortex() -> tuple[FloatArray, FloatArray]:
    """Directions of evenly spread places on the cortex, and their lead field, (electrodes, places, 3)."""
    height = np.linspace(1, -0.45, _GRID)
    turn = np.arange(_GRID) * np.pi * (3 - np.sqrt(5))
    places = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    with mne.use_log_level("error"):
        info = mne.create_info(list(ELECTRODES), 100.0, "eeg")
        positions = {name: _SCALP * standard_directions()[name] for name in ELECTRODES}
        info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
        sphere = mne.make_sphere_model((0, 0, 0), _SCALP)
        sources = mne.setup_volume_source_space(pos={"rr": _CORTEX * places, "nn": places})
        gain = mne.make_forward_solution(info, None, sources, sphere, meg=False)["sol"]["data"]
    field = gain.reshape(len(ELECTRODES), _GRID, 3)
    return places, field / np.abs(np.einsum("epk,pk->ep", field, places)).max()


def dipoles(under: tuple[str, ...], scatter: float, tilt: float, rng: np.random.Generator) -> FloatArray:
    """Scalp patterns, (electrodes, dipoles), of one dipole near each named channel.

    ``scatter`` and ``tilt`` are the SDs, in radians, of its place and of its angle from radial. A radial dipole
    right under an electrode gives about 1 there.
    """
    places, field = _cortex()
    aims = np.array([standard_directions()[name] for name in under]) + rng.normal(0, scatter, (len(under), 3))
    chosen = np.argmax(aims @ places.T, axis=1)
    moments = places[chosen] + rng.normal(0, tilt, (len(under), 3))
    return np.einsum("epk,pk->ep", field[:, chosen], moments / np.linalg.norm(moments, axis=1, keepdims=True))
