"""One simulated recording from file to features, and the hand-written steps beside the libraries that they replace."""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy.signal import csd

from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.recording import measure_recording
from eegcohort.features.spectral_fit import fit_spectra
from eegcohort.io.recordings import find_recordings
from eegcohort.preprocessing import filters
from eegcohort.quality.outliers import embed
from eegcohort.settings.study import Settings
from tests.heads import potentials, record

_SFREQ = 500.0
# A build embeds once, so the peer's import and compilation count.
_UMAP_LEARN = """
import sys, time, numpy, sklearn.neighbors
points, start = numpy.load(sys.argv[1]), time.process_time()
import umap
umap.UMAP(random_state=0, n_jobs=1).fit(points)
print(time.process_time() - start)
"""


def file_to_features(data: FloatArray, folder: Path) -> None:
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(list(TEN_TWENTY), _SFREQ, "eeg"), verbose="error")
    mne.export.export_raw(folder / "rest.edf", raw, verbose="error")
    settings = Settings(cleaning={"ica": False}, single_channel={"pmp_channels": ()})
    (found,) = find_recordings(folder / "rest.edf", settings).recordings
    seconds = cpu_seconds(lambda: measure_recording(found.source, settings))
    report_time("19 channels × 3 minutes at 500 Hz, EDF to features, without ICA and pMP", seconds, 1)


def spectral_fit(data: FloatArray) -> None:
    from specparam import SpectralGroupModel

    power = filters.auto_spectra(filters.cross_spectra(data, _SFREQ, [(0, data.shape[1])]))
    peer = SpectralGroupModel(max_n_peaks=3, min_peak_height=0.2, peak_width_limits=(1, 8), verbose=False)
    ours = cpu_seconds(lambda: fit_spectra(np.log10(power), filters.FREQUENCIES, 3, 0.2, (1, 8)))
    theirs = cpu_seconds(lambda: peer.fit(filters.FREQUENCIES, power))
    report_ratio("Spectral fit of 19 channels", ours, "specparam", theirs)


def filters_and_spectra(data: FloatArray) -> None:
    whole = [(0, data.shape[1])]

    def with_mne() -> FloatArray:
        passed = mne.filter.filter_data(data, _SFREQ, 1, 60, verbose="error")
        notched = mne.filter.notch_filter(passed, _SFREQ, 50, verbose="error")
        return mne.filter.resample(notched, filters.SFREQ, _SFREQ, verbose="error")

    ours = cpu_seconds(lambda: filters.filter_stretches(data, _SFREQ, whole, filters.band_pass(1, 60, [50])))
    report_ratio("Band-pass, notch and resampling of 19 channels", ours, "MNE", cpu_seconds(with_mne))
    size = round(filters.WINDOW_SECONDS * _SFREQ)
    theirs = cpu_seconds(lambda: csd(data[:, None], data, _SFREQ, "boxcar", size, 0), 1)
    ours = cpu_seconds(lambda: filters.cross_spectra(data, _SFREQ, whole))
    report_ratio("Cross-spectra of 19 channels", ours, "SciPy", theirs)


def embedding(folder: Path) -> None:
    rng = np.random.default_rng(0)
    points = (rng.normal(size=(500, 8)) @ rng.normal(size=(8, 893)) + rng.normal(size=(500, 893))).astype(np.float32)
    np.save(folder / "points.npy", points)
    theirs = float(subprocess.check_output([sys.executable, "-c", _UMAP_LEARN, folder / "points.npy"]))
    report_ratio("First UMAP of 500 recordings", cpu_seconds(lambda: embed(points, 0), 1, False), "umap-learn", theirs)


def main() -> None:
    data = record(potentials(seconds=180, sfreq=_SFREQ), sfreq=_SFREQ).data
    with tempfile.TemporaryDirectory() as folder:
        file_to_features(data, Path(folder))
        filters_and_spectra(data)
        spectral_fit(data)
        embedding(Path(folder))


if __name__ == "__main__":
    main()
