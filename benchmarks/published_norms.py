"""Published norms: the fit of two public data sets, and the error rate after calibration on simulated controls.

Run it as ``python -m benchmarks.published_norms DATA``, where DATA holds cuban-norms, eegmat and child-spectra.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.norms.cuban import BAND_BINS, STEP_HZ, read_folder
from eegcohort.pipeline.score import score
from eegcohort.stats.multiplicity import EXTREME_Z
from eegcohort.stats.validation import fit_controls
from eegcohort.store.reader import Store

_VALUES = (
    "FROM feature_values JOIN features USING (feature) JOIN recordings USING (recording_id) WHERE status = 'included'"
)


def files_against_each_other(folder: Path) -> None:
    """How the broad-band file's power departs from the sum of the narrow-band file's bins, in its own SDs."""
    for condition, files in read_folder(folder).items():
        for (band, (first, last)), mean, sd in zip(BAND_BINS.items(), *files.power.swapaxes(1, 2), strict=True):
            gap = mean - np.log(STEP_HZ * np.exp(files.spectrum[0, :, first - 1 : last]).sum(axis=1))
            topography = np.sqrt(np.mean(((gap - gap.mean(axis=1, keepdims=True)) / sd) ** 2))
            print(f"{condition} {band}: level {gap.mean():+.2f} ln, topography {topography:.1f} SD")


def real_people(data: Path, scratch: Path) -> None:
    """The z of eegmat, without and with calibration, and the age trend left in child-spectra."""
    eegmat, children, store = data / "eegmat", data / "child-spectra", scratch / "scored.duckdb"
    runs = {
        "eegmat": (eegmat, eegmat / "subject-info.csv", {}),
        "eegmat, all as controls": (eegmat, eegmat / "subject-info.csv", {"cohort": {"reference_groups": []}}),
        "child-spectra": (children / "spectra.parquet", children / "participants.csv", {}),
    }
    for name, (inputs, people, settings) in runs.items():
        score(inputs, data / "cuban-norms", store, participants=people, settings=settings, jobs=1, replace=True)
        with Store(store) as opened:
            values, fit = opened.query(_VALUES), opened.table("published_fit", family=None)
        z = values["z"]
        print(f"\n{name}: {values['recording_id'].nunique()} people, mean z {z.mean():.2f}, SD {z.std():.2f}")
        outside = (z.abs() > EXTREME_Z).groupby(values["measure"]).mean()
        print(z.groupby(values["measure"]).agg(["mean", "std"]).assign(outside=outside).round(2))
        bands = values[values["family"] == "band power"].groupby(["band", "recording_id"])[["age", "raw", "z"]].mean()
        print(fit.round(3) if len(fit) else bands.groupby("band").corr("spearman").xs("age", level=1).round(2))


def simulated_sites(sites: int = 100_000) -> None:
    """The share of healthy newcomers beyond ±1.96, at sites whose z have a mean of 1 and an SD of 1.4."""
    rng, rows = np.random.default_rng(0), []
    for controls in (10, 20, 50):
        z = rng.normal(1, 1.4, (controls + 1, sites))
        terms, _ = fit_controls(z[1:])
        ways = {"uncalibrated": z[0], "mean and SD alone": terms.standardize(z[0]), "calibrated": terms.z(z[0])}
        rows.append({"controls": controls} | {way: np.mean(np.abs(own) > EXTREME_Z) for way, own in ways.items()})
    print(f"\n{pd.DataFrame(rows).round(3)}")


if __name__ == "__main__":
    files_against_each_other(Path(sys.argv[1]) / "cuban-norms")
    with tempfile.TemporaryDirectory() as folder:
        real_people(Path(sys.argv[1]), Path(folder))
    simulated_sites()
