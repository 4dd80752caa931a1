from dataclasses import replace

import numpy as np
import pytest

from eegcohort.features.recording import measure_signal
from tests.faults import coarse, dead, drowsy_tail, filtered, muscle, rhythm
from tests.heads import SIXTY, potentials, quick_settings, record


def acquired(signal, **cleaning):
    return measure_signal(signal, quick_settings(**cleaning)).tables["acquisition"].iloc[0]


def features(signal, **cleaning):
    return measure_signal(signal, quick_settings(**cleaning)).features


@pytest.mark.parametrize(("low", "high"), [(0.7, 45), (1.5, 30), (3, 24)])
def test_the_edges_of_an_unstated_band_pass_are_found(low, high):
    row = acquired(filtered(4, (low, high), "band")(record()))
    assert row["highpass_hz"] == pytest.approx(low, rel=0.25)
    assert row["lowpass_hz"] == pytest.approx(high, rel=0.12)


def test_gentle_filters_show_as_losses():
    plain = acquired(record())
    assert (
        acquired(filtered(1, 1.6, "high", zero_phase=False)(record()))["highpass_loss_db"]
        > plain["highpass_loss_db"] + 2
    )
    assert (
        acquired(filtered(2, 30, "low", zero_phase=False)(record()))["lowpass_loss_db"] > plain["lowpass_loss_db"] + 4
    )


@pytest.mark.parametrize(("centre", "width"), [(2.5, 1.2), (6, 1.6), (10, 2), (19, 5)])
def test_no_rhythm_passes_for_a_filter_or_for_muscle(centre, width):
    plain, row = acquired(record()), acquired(rhythm(centre, width, 2.5)(record()))
    assert row["highpass_hz"] < 0.6
    assert row["lowpass_hz"] > 55
    assert row["lowpass_loss_db"] < 2
    assert row["muscle_db"] == pytest.approx(plain["muscle_db"], abs=0.5)


def test_muscle_gain_and_steps_are_measured():
    signal = record()
    plain = acquired(signal)
    assert acquired(muscle(signal, np.random.default_rng(0)))["muscle_db"] > plain["muscle_db"] + 1
    assert acquired(replace(signal, data=2 * signal.data))["gain_db"] == pytest.approx(
        plain["gain_db"] + 6.02, abs=0.05
    )
    assert acquired(coarse(signal))["step_microvolts"] == 8
    assert (plain["sampling_rate"], plain["electrodes"]) == (250, 19)


def test_a_header_alone_changes_no_value():
    plain, stated = features(record()), features(replace(record(), passband=(1.6, 125)))
    assert {"relative_power_delta_O1", "exponent_O1", "delta_alpha_ratio_O1"} < stated.keys()
    assert stated == pytest.approx({name: plain[name] for name in stated}, nan_ok=True)


def test_a_high_pass_that_takes_most_of_delta_leaves_no_value_that_needs_it():
    plain, found = features(record()), features(filtered(4, 3, "high")(record()))
    assert np.isnan([found[name] for name in ("relative_power_alpha_O1", "exponent_O1", "delta_alpha_ratio_O1")]).all()
    assert found["alpha_peak_O1"] == pytest.approx(plain["alpha_peak_O1"], abs=0.1)


def test_a_drowsy_tail_is_not_measured_unless_asked_for():
    signal = record(potentials(seconds=90))
    long, name = drowsy_tail(signal), "theta_alpha_ratio_O1"
    assert features(long)[name] == pytest.approx(features(signal)[name], rel=0.1)
    assert features(long, max_seconds="all")[name] > 1.5 * features(signal)[name]
    assert acquired(long)["seconds_used"] == 240
    assert acquired(long, max_seconds="all")["drowsiness_db"] > 5 > 1 > abs(acquired(long)["drowsiness_db"])


@pytest.mark.parametrize("cap", [{}, {"channels": SIXTY}])
def test_an_interpolated_channel_has_no_features(cap):
    found = features(dead("T7", "T8")(record(**cap)))
    lacking = {name for name, value in found.items() if np.isnan(value)}
    assert {name for name in found if "T7" in name or "T8" in name} | {"power_alpha_temporal_mean"} <= lacking
    assert not lacking & {"power_alpha_whole_head_mean", "power_alpha_P7", "psi_alpha_F7_F8"}


def test_central_beta_is_no_muscle():
    signal = record()
    central = np.isin(signal.channels, ["Fz", "Cz", "C3", "C4", "F3", "F4"])[:, None]
    drugged = replace(signal, data=np.where(central, rhythm(18, 3, 3)(signal).data, signal.data))
    assert acquired(drugged)["muscle_db"] == pytest.approx(acquired(signal)["muscle_db"], abs=0.1)
