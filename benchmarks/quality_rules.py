"""How often the quality rules act on sound and on spoiled data: python -m benchmarks.quality_rules [FOLDER_OF_EDFS]"""

import sys
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from eegcohort.core.arrays import ComplexArray
from eegcohort.features import quality_metrics as quality
from eegcohort.features import review as metrics
from eegcohort.features import review as palosi
from eegcohort.io.eeg.signal import signal_from_raw
from eegcohort.preprocessing import filters as spectra
from eegcohort.preprocessing.steps import clean
from eegcohort.quality.exclusions import exclusion_rates
from eegcohort.quality.verdicts import judge_palosi
from eegcohort.settings.study import Settings

_LAYOUTS = ("Fp1 Fp2 C3 C4 P7 P8 O1 O2", "F3 F4 C3 C4 O1 O2", "Fp1 Fp2 O1 O2")
_COHORTS = 1000


def _variants(matrices: ComplexArray, channels: tuple[str, ...]) -> Iterator[tuple[str, ComplexArray, tuple[str, ...]]]:
    yield "As recorded", matrices, channels
    pattern = np.linalg.eigh(matrices[np.abs(spectra.FREQUENCIES - 10) < 2].sum(axis=0))[1][:, -1]
    power = (pattern.conj() @ matrices @ pattern).real * np.exp(-(((spectra.FREQUENCIES - 10) / 1.2) ** 2))
    yield "Alpha amplitude tripled", matrices + 8 * power[:, None, None] * np.outer(pattern, pattern.conj()), channels
    for layout in _LAYOUTS:
        picks = [channels.index(name) for name in layout.split()]
        yield layout, spectra.average_reference(matrices[:, picks][:, :, picks]), tuple(layout.split())
    axes = np.linalg.eigh(matrices.real.sum(axis=0))[1][:, ::-1]
    for label, gains in (("Two components kept", [1, 1, 0]), ("All but one component cut to a fifth", [1, 0.2])):
        mixing = axes * np.pad(gains, (0, len(axes) - len(gains)), mode="edge") @ axes.T
        yield label, mixing @ matrices @ mixing, channels


def palosi_rule(folder: Path) -> pd.DataFrame:
    """For each variant of the recordings: PaLOSi, and how many a fixed 0.7 and the default rule exclude."""
    settings, rows = Settings(cleaning={"ica": False}, spectral={"source_palosi": True}), []
    for path in sorted(folder.glob("*.edf")):
        signal = clean(signal_from_raw(mne.io.read_raw(path, verbose="error"), settings), settings.cleaning, 0).signal
        recorded = spectra.average_reference(spectra.cross_spectra(signal.data, signal.sfreq, signal.stretches))
        for label, matrices, channels in _variants(recorded, signal.channels):
            value = quality.palosi(matrices)
            found = palosi.measure_palosi(matrices, spectra.FREQUENCIES, channels, settings).tables["quality"]
            found = pd.concat([found, metrics.quality_rows({"clean": {"palosi": value}})]).assign(recording_id="r")
            rows.append({"variant": label, "palosi": value, **judge_palosi(found, None).iloc[0]})
    return (
        pd.DataFrame(rows)
        .groupby("variant", sort=False)
        .agg(
            palosi=("palosi", "median"),
            nonrhythmic=("palosi_nonrhythmic", "median"),
            source=("palosi_source", "median"),
            fixed_limit=("palosi", lambda values: (values > quality.HIGH_PALOSI).sum()),
            default_rule=("excludes", "sum"),
        )
    )


def false_warnings(sites: list[int]) -> float:
    """The share of simulated cohorts, with the same 15% risk for everyone, that are warned of uneven exclusions."""
    rng, size, warned = np.random.default_rng(1), sum(sites), 0
    fixed = {"subject_id": range(size), "visit": 1, "reason_kind": None, "site": np.repeat(range(len(sites)), sites)}
    for _ in range(_COHORTS):
        drawn = {"age": rng.uniform(5, 85, size), "subject_group": rng.random(size) < 0.2}
        status = np.where(rng.random(size) < 0.15, "excluded", "included")
        warned += any(rates.uneven for rates in exclusion_rates(pd.DataFrame(fixed | drawn | {"status": status})))
    return warned / _COHORTS


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        print(palosi_rule(Path(folder)).round(2).to_string())
    for sizes in ([40], [300, 60, 12, 3, 1]):
        print(f"Sites of {sizes}: warned in {false_warnings(sizes):.1%} of {_COHORTS:,} cohorts")
