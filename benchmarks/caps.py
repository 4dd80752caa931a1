"""A real dense cap beside its own 19 channels: ``python -m benchmarks.caps RECORDING``."""

import sys
import tempfile
from pathlib import Path

import mne
import pandas as pd

from eegcohort.core.catalog import TEN_TWENTY, describe_measured
from eegcohort.features.recording import measure_recording
from eegcohort.io.inventory import take_inventory
from eegcohort.settings.file import load_settings

SHOWN = ("power", "relative_power", "exponent", "alpha_peak", "psi")


def features(path: Path, ica: bool) -> pd.Series:
    """All that is measured of the one recording in the file."""
    settings = load_settings({"cleaning": {"ica": ica}, "single_channel": {"pmp_channels": []}})
    [source] = take_inventory([path], [], settings).sources.values()
    return pd.Series(measure_recording(source, settings).features)


def main(path: Path) -> None:
    raw = mne.io.read_raw(path, preload=True, verbose="error").set_annotations(None)
    wanted = {name.lower() for name in TEN_TWENTY}
    subset = raw.copy().pick([name for name in raw.ch_names if name.strip(".").lower() in wanted])
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{name}_raw.fif") for name in ("dense", "subset")]
        for signal, file in zip((raw, subset), files, strict=True):
            signal.save(file, verbose="error")
        print(f"{len(raw.ch_names)} channels against {len(subset.ch_names)}: the median absolute difference")
        for ica in (False, True):
            dense, few = features(files[0], ica).align(features(files[1], ica), join="inner")
            measures = dense.index.map(lambda name: describe_measured(name).measure)
            gaps = ((dense - few).abs() / few.where(measures.str.endswith("power"), 1)).groupby(measures).median()
            cells = [f"{name} {gaps[name]:{'.1%' if name.endswith('power') else '.3f'}}" for name in SHOWN]
            print(f"{'With' if ica else 'Without'} ICA: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
