"""How often conditions are flagged as swapped: `python -m benchmarks.swapped_conditions [STORE]`.

Simulated people with little alpha and right labels should not be. A store's pairs, with their labels exchanged, should.
"""

import sys

import numpy as np
import pandas as pd

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.band_power import decibels, looks_swapped
from eegcohort.features.single_channel import measure_single_channels
from eegcohort.io.eeg.signal import signal_from_raw
from eegcohort.preprocessing.steps import clean
from eegcohort.settings.study import Settings
from eegcohort.simulate.demo import simulate
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.reader import Store

_PEOPLE = 30
_SETTINGS = Settings.model_validate({"cleaning": {"ica": False}, "single_channel": {"pmp_channels": []}})
_POWERS = """
    SELECT subject_id, condition_pair, band, geomean(raw) AS power
    FROM feature_values JOIN features USING (feature) JOIN recordings USING (recording_id)
    WHERE measure = 'power' AND channel IN ('O1', 'O2') AND looks_swapped IS NOT NULL GROUP BY ALL
"""


def _occipital(planted: dict, muscle: float = 0) -> np.ndarray:
    raw = simulate(planted)
    noise = np.random.default_rng(planted["signal_seed"]).normal(0, muscle * 1e-6, (len(TEN_TWENTY), raw.n_times))
    raw.apply_function(lambda data: data + noise, np.arange(len(TEN_TWENTY)), channel_wise=False, verbose="error")
    cleaned = clean(signal_from_raw(raw, _SETTINGS), _SETTINGS.cleaning, 0).signal
    found = measure_single_channels(cleaned, _SETTINGS).features
    return np.sqrt([found[f"power_{band}_O1"] * found[f"power_{band}_O2"] for band in ("alpha", "beta")])


def little_alpha() -> None:
    """People with a tenth of the usual alpha amplitude, which does not change when their eyes open."""
    people = planted_recordings().query("site == 'Site C' and fault == ''")[:_PEOPLE]
    people = people.assign(alpha=people["alpha"] / 10)
    closed = np.array([_occipital(row) for row in people.to_dict("records")])
    again = people.assign(signal_seed=people["signal_seed"] + 1)
    for name, rows, muscle in (
        ("nothing else", again, 0),
        ("blinks", again.assign(fault="blinks"), 0),
        ("broadband noise of 8 µV", again, 8),
        ("1.6 times the gain", again.assign(amplitude=1.6 * again["amplitude"]), 0),
    ):
        alpha, beta = decibels(closed, np.array([_occipital(row, muscle) for row in rows.to_dict("records")])).T
        doubled, flagged = (alpha <= -10 * np.log10(2)).sum(), looks_swapped(alpha, beta).sum()
        print(f"Eyes open with {name}: of {len(rows)}, alpha doubles in {doubled}, and {flagged} are flagged")


def exchanged(path: str) -> None:
    """The store's pairs as they are labelled, and the unflagged ones with their labels exchanged."""
    with Store(path) as store:
        closed, opened = (
            store.on(name).query(_POWERS).pivot(index=["subject_id", "condition_pair"], columns="band", values="power")
            for name in ("eyes-closed", "eyes-open")
        )
    change: pd.DataFrame = 10 * np.log10(closed / opened)
    alpha, beta = change["alpha"].to_numpy(), change["beta"].to_numpy()
    flagged = looks_swapped(alpha, beta)
    print(f"As labelled: {flagged.sum()} of {len(alpha)} are flagged\n{change[flagged].round(1)}")
    print(f"The others: {alpha[~flagged].min():.1f} to {alpha[~flagged].max():.1f} dB")
    print(f"Exchanged: {looks_swapped(-alpha, -beta).sum()} of {(~flagged).sum()} are flagged")


if __name__ == "__main__":
    exchanged(sys.argv[1]) if sys.argv[1:] else little_alpha()
