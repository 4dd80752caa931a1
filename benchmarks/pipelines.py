"""Real recordings from file to features, with ICA, beside version 0.1.0 and the pipeline that a lab would write.

python -m benchmarks.pipelines FILE.edf...

The files of one folder are reported together. Each pipeline first runs once on the first of them, untimed, since a
worker pays for imports and compilation only once.
"""

import io
import os
import pkgutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
from mne_connectivity import spectral_connectivity_epochs
from mne_icalabel.iclabel import iclabel_label_components
from pyprep import NoisyChannels
from specparam import SpectralGroupModel
from threadpoolctl import threadpool_limits

from benchmarks.timing import cpu_seconds, duration, report_ratio
from eegcohort.core.runtime import ONE_THREAD
from eegcohort.features.recording import measure_recording
from eegcohort.io.recordings import find_recordings
from eegcohort.preprocessing import ica
from eegcohort.preprocessing import ica as infomax
from eegcohort.preprocessing.bad_channels import RANSAC_CHANNELS
from eegcohort.preprocessing.filters import SFREQ
from eegcohort.settings.study import Settings

_RELEASE = "156d31a"
_RELEASE_WORKER = """
import pathlib, sys, time
from analysis.errors import RecordingError
from analysis.inputs.recordings import find_recordings
from analysis.settings import Settings
from analysis.stages.recording.measure import measure_recording
for line in sys.stdin:
    start = time.process_time()
    try:
        measure_recording(find_recordings(pathlib.Path(line.strip()), Settings()).recordings[0].source, Settings())
    except RecordingError:
        start = float("nan")
    print("seconds", time.process_time() - start, flush=True)
"""
_STEPS = {
    "reading": "eegcohort.io.eeg.signal.SignalFile.read",
    "all preprocessing": "eegcohort.features.recording.clean",
    "screening": "eegcohort.preprocessing.steps.screen",
    "RANSAC": "eegcohort.preprocessing.bad_channels.unpredictable_channels",
    "Picard": "eegcohort.preprocessing.ica.decompose",
    "ICLabel": "eegcohort.preprocessing.ica.class_probabilities",
}
_BAND_EDGES = (1, 4, 8, 13, 20, 30, 40, 50)


def ours(path: Path) -> None:
    """Also print where the time goes."""
    spent = dict.fromkeys(_STEPS, 0.0)

    def clocked(step: str, function: Callable[..., object]) -> Callable[..., object]:
        def run(*arguments: object) -> object:
            start = time.process_time()
            result = function(*arguments)
            spent[step] += time.process_time() - start
            return result

        return run

    with ExitStack() as patches:
        for step, target in _STEPS.items():
            patches.enter_context(patch(target, clocked(step, pkgutil.resolve_name(target))))
        start = time.process_time()
        measure_recording(find_recordings(path, Settings()).recordings[0].source, Settings())
        spent["measures"] = time.process_time() - start - spent["reading"] - spent["all preprocessing"]
    print("    " + ", ".join(f"{step} {duration(seconds)}" for step, seconds in spent.items()))


def labs(path: Path) -> None:
    """The libraries at our rate, component count and tolerance, which are quicker than their defaults.

    It gives fewer measures than we do: spectra, their fits, and PLV in seven bands.
    """
    raw = mne.io.read_raw_edf(path, preload=True)
    montage = mne.channels.make_standard_montage("colin27_1005")
    known = {name.lower() for name in montage.ch_names}
    raw.rename_channels(lambda name: name.removeprefix("EEG ").strip("."))
    raw.pick([name for name in raw.ch_names if name.lower() in known]).set_montage(montage, match_case=False)
    raw.resample(SFREQ).filter(1, 90).notch_filter([50, 60])
    noisy = NoisyChannels(raw, do_detrend=False, random_state=0, ransac=len(raw.ch_names) >= RANSAC_CHANNELS)
    noisy.find_all_bads()
    raw.info["bads"] = [str(name) for name in noisy.get_bads()]
    raw.set_eeg_reference("average")
    count = ica.component_count(raw.get_data("eeg", exclude="bads"))
    options = {"ortho": False, "extended": True, "tol": infomax.TOLERANCE}
    fit = mne.preprocessing.ICA(count, method="picard", fit_params=options, max_iter=infomax.MAX_STEPS, random_state=0)
    classes = iclabel_label_components(raw, fit.fit(raw), backend="onnx")
    fit.apply(raw, exclude=np.flatnonzero(classes[:, 1:-1].sum(axis=1) > 0.7))
    epochs = mne.make_fixed_length_epochs(raw.interpolate_bads(), 2.56, preload=True)
    spectrum = epochs.compute_psd("welch", fmin=1, fmax=20).average()
    model = SpectralGroupModel(max_n_peaks=3, min_peak_height=0.2, peak_width_limits=(1, 8), verbose=False)
    model.fit(spectrum.freqs, spectrum.get_data())
    spectral_connectivity_epochs(
        epochs, method="plv", mode="fourier", fmin=_BAND_EDGES[:-1], fmax=_BAND_EDGES[1:], faverage=True
    )


def start_release(folder: Path) -> subprocess.Popen[str]:
    """A process that runs version 0.1.0, unpacked into ``folder``, on each path that it is sent."""
    archive = subprocess.check_output(["git", "archive", _RELEASE, "analysis"], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", _RELEASE_WORKER]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=folder, env=environment
    )


def main(paths: list[Path]) -> None:
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name, start_release(Path(name)) as worker, threadpool_limits(1):

        def release(path: Path) -> float:
            print(path, file=worker.stdin, flush=True)
            return next(float(line.split()[1]) for line in worker.stdout or () if line.startswith("seconds"))

        def timed(work: Callable[[Path], None]) -> Callable[[Path], float]:
            return lambda path: cpu_seconds(lambda: work(path), 1, warm_up=False)

        pipelines = (timed(ours), release, timed(labs))
        for folder in dict.fromkeys(path.parent for path in paths):
            files = [path for path in paths if path.parent == folder]
            times = [[pipeline(path) for pipeline in pipelines] for path in (files[0], *files)][1:]
            for path, row in zip(files, times, strict=True):
                print(f"  {path.name}: {', '.join(map(duration, row))}")
            own, before, theirs = map(statistics.mean, zip(*times, strict=True))
            if np.isnan(before):
                print(f"{folder.name}: version 0.1.0 refuses a file")
            else:
                report_ratio(f"{folder.name}, mean of {len(files)}", own, "version 0.1.0", before, 3)
            report_ratio(f"{folder.name}, mean of {len(files)}", own, "a lab's pipeline", theirs, 5)


if __name__ == "__main__":
    main([Path(argument).resolve() for argument in sys.argv[1:]] or sys.exit(__doc__))
