"""Means, asymmetry, graph measures and the lab's own bands, from spectra and signals whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

from eegcohort.cohort import Spectra
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import SettingsError
from eegcohort.features import summaries
from eegcohort.features.recording import measure_recording
from eegcohort.features.summaries import describe
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.score import score
from eegcohort.preprocessing.steps import clean
from eegcohort.settings.file import load_settings
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.methods import methods
from tests.heads import Given, record

HERTZ = np.arange(0.5, 48.1, 0.25)
OWN = {
    "bands": {"fixed": {"alpha": [8, 10], "alpha_high": [10, 13]}, "anchored": {"peak": [-1, 1]}},
    "summaries": {"regions": {"high_sides": ["t3", "T4"], "occipital": ["O1", "Oz"]}},
}


def of_spectra(power, channels=TEN_TWENTY, **settings):
    return measure_recording(Given(Spectra(power, HERTZ, tuple(channels))), load_settings(settings))


def peaked(centre):
    return 10 ** np.exp(-0.5 * (HERTZ - centre) ** 2) / HERTZ


def test_means_and_asymmetry_of_planted_levels():
    levels = pd.Series(np.arange(1.0, 20), TEN_TWENTY)
    found = of_spectra(np.outer(levels, np.ones(len(HERTZ)))).features
    assert found["power_alpha_whole_head_mean"] == pytest.approx(5 * 10)
    assert found["power_theta_temporal_mean"] == pytest.approx(4 * levels[["T7", "T8"]].mean())
    assert found["power_asymmetry_alpha_F4_vs_F3"] == pytest.approx(np.log(levels["F4"] / levels["F3"]))
    assert sum(name.startswith("power_asymmetry_alpha") for name in found) == 8


def test_a_sparse_layout_has_the_regions_and_pairs_of_its_electrodes():
    found = of_spectra(np.tile(peaked(10), (5, 1)), ["TP9", "AF7", "AF8", "TP10", "Ch1"]).features
    places = {row.channel for row in describe(found, Settings()) if row.summary}
    assert places == {"whole_head_mean", "frontal_mean", "temporal_mean", "AF8_vs_AF7", "TP10_vs_TP9"}


def test_a_mean_takes_values_at_half_of_its_channels():
    peaks = {f"alpha_peak_{name}": np.nan for name in TEN_TWENTY} | {"alpha_peak_O1": 9.0}
    found = summaries.measure_summaries(peaks, TEN_TWENTY, Settings()).features
    assert found["alpha_peak_occipital_mean"] == 9 and np.isnan(found["alpha_peak_whole_head_mean"])


def test_an_anchored_band_follows_the_peak_and_a_fixed_one_does_not():
    slow, fast = (of_spectra(np.tile(peaked(centre), (19, 1)), **OWN) for centre in (8.5, 11.5))
    for result, centre in ((slow, 8.5), (fast, 11.5)):
        fine = np.linspace(centre - 1, centre + 1, 2001)
        area = np.trapezoid(10 ** np.exp(-0.5 * (fine - centre) ** 2) / fine, fine)
        assert result.features["custom_power_peak_O1"] == pytest.approx(area, rel=0.01)
    assert slow.features["custom_power_alpha_O1"] > 3 * fast.features["custom_power_alpha_O1"]
    assert "The region occipital lacks Oz, so its means rest on the others." in slow.notes


def test_without_a_peak_or_beyond_the_passband_a_band_is_missing_with_a_reason():
    result = of_spectra(np.tile(1 / HERTZ, (19, 1)), bands=OWN["bands"] | {"fixed": {"fast": [40, 70], "g": [30, 40]}})
    assert {
        row.band
        for row in describe(result.features, Settings(bands={"fixed": {"g": (30, 40)}}))
        if "custom" in row.measure
    } == {"g"}
    assert "custom_relative_power_g_O1" not in result.features
    assert any("no posterior alpha peak" in note for note in result.notes)
    assert any("fast: it needs 40-70 Hz" in note for note in result.notes)


def test_a_signal_gives_every_optional_feature_a_row_of_its_own():
    graph = ["strength", "clustering", "path_length", "efficiency", "small_world"]
    settings = load_settings(
        OWN
        | {
            "cleaning": {"ica": False},
            "single_channel": {"pmp_channels": []},
            "spectral": {"fit_range": [2, 40]},
            "connectivity": {"metrics": ["wpli", "aec"], "graph": graph},
        }
    )
    result = measure_recording(Given(record()), settings)
    found, rows = result.features, {row.feature: row for row in describe(result.features, settings)}
    assert len({row.label for row in rows.values()}) == len({row[1:5] for row in rows.values()}) == len(rows)
    assert all(row.lower <= found[name] <= row.upper for name, row in rows.items() if "peak" not in row.measure)
    assert result.tables["preprocessing"]["left_out"][0] == []
    assert found["exponent_whole_head_mean"] == pytest.approx(1, abs=0.1)
    assert (rows["exponent_O1"].low_hz, rows["exponent_O1"].high_hz) == (2, 40)
    assert rows["custom_power_alpha_high_sides_mean"].label == "Custom band power, alpha (8–10 Hz), high sides mean"
    assert rows["custom_power_peak_O1"].label == "Custom band power, peak (alpha peak -1 to +1 Hz), O1"
    strengths = [found[f"wpli_strength_alpha_{name}"] for name in TEN_TWENTY]
    assert np.mean(strengths) == pytest.approx(found["wpli_alpha_whole_head_mean"])

    cleaned = clean(record(), settings.cleaning, 0).signal
    hertz, power = welch(cleaned.data[TEN_TWENTY.index("O1")], cleaned.sfreq, nperseg=round(2 * cleaned.sfreq))
    band, total = (np.trapezoid(power[(hertz >= low) & (hertz <= high)], dx=0.5) for low, high in ((8, 10), (1, 30)))
    assert found["custom_power_alpha_O1"] == pytest.approx(band, rel=0.01)
    assert found["custom_relative_power_alpha_O1"] == pytest.approx(band / total, rel=0.01)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"bands": {"fixed": {"Low Alpha": [8, 10]}}}, "lower-case letters"),
        ({"bands": {"fixed": {"alpha": [10, 8]}}}, "lower edge first"),
        ({"bands": {"fixed": {"a": [8, 10]}, "anchored": {"a": [0, 2]}}}, "both fixed and anchored"),
        ({"summaries": {"regions": {"front": ["Fz", "Fx"]}}}, "lists Fx"),
        ({"bands": OWN["bands"], "summaries": {"regions": {"high_frontal": ["Fz"]}}}, "alpha_high_frontal"),
        ({"spectral": {"fit_range": [2, 70]}}, "line noise"),
    ],
)
def test_unusable_settings_are_explained(given, said):
    with pytest.raises(SettingsError, match=said):
        load_settings(given)


def test_summaries_get_norms_that_travel_and_stay_out_of_brain_age_and_the_channels(tmp_path):
    rng, channels = np.random.default_rng(0), ("F3", "F4", "O1", "O2")
    rows = pd.concat(
        pd.DataFrame({"subject": f"p{person}", "age": 20 + person, "channel": name, "frequency": HERTZ}).assign(
            power=peaked(rng.normal(10, 0.5)) * rng.lognormal(0, 0.2) * rng.gamma(50, 0.02, len(HERTZ))
        )
        for person in range(62)
        for name in channels
    )
    rows[rows["age"] < 80].to_csv(tmp_path / "spectra.csv", index=False)
    rows[rows["age"] >= 80].assign(age=50).to_csv(tmp_path / "new.csv", index=False)
    quick = {
        "norms": {"folds": 2, "subsample_draws": 0},
        "brain_age": {"folds": 2},
        "bands": {"fixed": {"mu": [9, 11]}},
    }
    build(tmp_path / "spectra.csv", tmp_path / "a.duckdb", settings=quick, jobs=1)
    with Store(tmp_path / "a.duckdb") as store:
        export_norms(store, tmp_path / "norms.duckdb")
        assert set(store.table("channels")["channel"]) == set(channels)
        features = store.table("features")
        papers = features["summary"].isna() & (features["family"] != "custom band")
        assert store.table("brain_age_design")["n_inputs"][0] == papers.sum()
        assert "mu 9–11 Hz" in methods(store) and "ln(right)" in methods(store)
    score(tmp_path / "new.csv", tmp_path / "norms.duckdb", tmp_path / "new.duckdb", jobs=1)
    with Store(tmp_path / "new.duckdb") as new:
        names = ["power_asymmetry_alpha_F4_vs_F3", "custom_power_mu_occipital_mean", "exponent_whole_head_mean"]
        assert new.table("feature_values", feature=names)["z"].notna().sum() == 6
