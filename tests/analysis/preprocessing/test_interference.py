from dataclasses import replace

import numpy as np
import pytest

from eegcohort.features.recording import measure_signal
from eegcohort.preprocessing.filters import raw_spectrum
from eegcohort.preprocessing.interference import remove_lines
from tests.faults import line, rhythm
from tests.heads import FOURTEEN, potentials, quick_settings, record


def without_lines(signal):
    return remove_lines(
        signal.data, signal.sfreq, signal.stretches, raw_spectrum(signal.data, signal.sfreq, signal.stretches)
    )


def power_near(data, signal, hertz):
    spectrum = raw_spectrum(data, signal.sfreq, signal.stretches)
    return spectrum.power[:, np.abs(spectrum.frequencies - hertz) <= 2].sum()


@pytest.mark.parametrize("hertz", [1.2, 2.7, 5.2, 10.1, 16.7, 37.0])
def test_a_line_with_its_harmonic_and_sideband_goes_and_the_brain_stays(hertz):
    clean = record()
    spoiled = line(hertz, hertz)(clean, np.random.default_rng(0))
    data, lines = without_lines(spoiled)
    assert power_near(spoiled.data, clean, hertz) > 1.5 * power_near(clean.data, clean, hertz)
    assert any(own.removed and abs(own.hertz - hertz) < 0.15 for own in lines)
    for place in (hertz, 50 - hertz):
        assert power_near(data, clean, place) == pytest.approx(power_near(clean.data, clean, place), rel=0.1)


@pytest.mark.parametrize("layout", ["segments", "headset", "half the time"])
def test_a_line_goes_from_other_kinds_of_recording(layout):
    clean = record(channels=FOURTEEN) if layout == "headset" else record()
    spoiled = line(5.5, 5.5)(clean, np.random.default_rng(1))
    if layout == "half the time":
        spoiled.data[:, :7500] = clean.data[:, :7500]
    if layout == "segments":
        segments = tuple((start, start + 1250) for start in range(0, 13500, 1500))
        clean, spoiled = (replace(signal, stretches=segments) for signal in (clean, spoiled))
    assert power_near(without_lines(spoiled)[0], clean, 5.5) == pytest.approx(
        power_near(clean.data, clean, 5.5), rel=0.15
    )


@pytest.mark.parametrize("hertz", [5.5, 10.2])
@pytest.mark.parametrize("course", [lambda t: 1 + 0.6 * np.sin(t), lambda t: t % 10 < 5])
def test_a_line_that_comes_and_goes_is_known_by_its_sideband(hertz, course):
    clean = record()
    added = (line(hertz, hertz)(clean, np.random.default_rng(2)).data - clean.data) * course(np.arange(15000) / 250)
    data, _ = without_lines(replace(clean, data=clean.data + added))
    assert power_near(data, clean, hertz) == pytest.approx(power_near(clean.data, clean, hertz), rel=0.15)


@pytest.mark.parametrize("centre", [6, 10, 20])
@pytest.mark.parametrize("seed", range(3))
def test_a_strong_and_narrow_rhythm_is_untouched(centre, seed):
    signal = rhythm(centre, 0.2, 8)(record(potentials(seed)))
    data, lines = without_lines(signal)
    assert data is signal.data
    assert not lines


def test_a_bare_line_in_alpha_stays_and_is_reported():
    result = measure_signal(line(10, 10, relatives=False)(record(), np.random.default_rng(0)), quick_settings())
    assert "A steady line at 10.0 Hz was left in." in result.notes
    assert result.tables["acquisition"]["line_left_db"].item() > 10
    assert result.tables["quality"].query("metric == 'line'")["value"].item() > 0.1


def test_a_bare_line_elsewhere_is_removed_unless_the_settings_say_not():
    signal = line(22, 22, relatives=False)(record(), np.random.default_rng(0))
    beta = [
        measure_signal(own, quick_settings(**given)).features["power_beta_whole_head_mean"]
        for own, given in ((record(), {}), (signal, {}), (signal, {"remove_interference": False}))
    ]
    assert beta[1] == pytest.approx(beta[0], rel=0.05)
    assert beta[2] > 1.5 * beta[0]


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["eegmat", "headset"])
def test_nothing_under_30_hz_is_taken_from_real_recordings_without_interference(shared, name):
    from eegcohort.io.inventory import take_inventory

    settings = quick_settings()
    signals = [
        source.read(settings) for source in take_inventory([shared / "data" / name], [], settings).sources.values()
    ]
    assert len(signals) >= 20
    assert not [own for signal in signals for own in without_lines(signal)[1] if own.hertz < 30]
