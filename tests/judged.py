"""Cohorts for the quality stage: made-up metrics, made-up spectra, and a few simulated recordings on disk."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.preprocessing.filters import FREQUENCIES, LOG_SPECTRA, SPECTRA_CHANNELS
from tests.cohorts import make_cohort
from tests.heads import potentials, record

_SOUND = dict.fromkeys(["oha", "thv", "chv", "rbc", "rejected", "artifacts_kept"], 0.0) | {"palosi": 0.5}


def judged_cohort(*metrics, **columns):
    """A recording for each dict of final metrics. Those that it leaves out are of a sound recording."""
    cohort = make_cohort(np.zeros((len(metrics), 1)), **columns)
    rows = []
    for name, given in zip(cohort.recordings["recording_id"], metrics, strict=True):
        values = _SOUND | given
        values = {f"{ratio}_nonrhythmic": values[ratio] for ratio in ("oha", "thv", "chv")} | values
        rows += [(name, "clean", metric, float(value)) for metric, value in values.items()]
    return replace(cohort, quality=pd.DataFrame(rows, columns=["recording_id", "step", "metric", "value"]))


def spectra_cohort(exponents, **columns):
    """A recording for each exponent: a power law with noise on 19 channels."""
    rng = np.random.default_rng(0)
    arrays = {
        f"p{row:04d}": {
            LOG_SPECTRA: rng.normal(-exponent * np.log10(FREQUENCIES), 0.1, (19, 47)).astype(np.float32),
            SPECTRA_CHANNELS: np.array(TEN_TWENTY),
        }
        for row, exponent in enumerate(exponents)
    }
    return make_cohort(np.zeros((len(arrays), 1)), arrays=arrays, **columns)


def write_recordings(folder):
    """Four simulated files: ``sound``, ``flat`` at C3, ``parallel`` (over-cleaned) and ``short``."""
    folder.mkdir()
    data = {name: record(potentials(seed, seconds=24)).data for seed, name in enumerate(["sound", "flat", "parallel"])}
    data["flat"][TEN_TWENTY.index("C3")] = 0
    patterns, sizes, courses = np.linalg.svd(data["parallel"] - data["parallel"].mean(axis=0), full_matrices=False)
    data["parallel"] = patterns * (sizes * np.r_[1, [0.2] * 18]) @ courses
    data["short"] = data["sound"][:, :1000]
    for name, values in data.items():
        raw = mne.io.RawArray(values * 1e-6, mne.create_info(list(TEN_TWENTY), 250, "eeg"), verbose="error")
        mne.export.export_raw(folder / f"{name}.edf", raw, verbose="error")
    return folder
