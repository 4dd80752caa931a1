from math import inf, pi

import pytest

from eegcohort.io.eeg.readers import stated_in_json, stated_in_text


@pytest.mark.parametrize(
    ("text", "band"),
    [
        ("HP:0.1Hz LP:75Hz N:50Hz", (0.1, 75)),
        ("HP: DC; LP: 417 Hz", (0, 417)),
        ("HP:0Hz LP:0Hz N:0Hz", (0, inf)),
        ("HP:0,5Hz LP:1kHz", (0.5, 1000)),
        ("HP:0.3s LP:70Hz", (1 / (0.6 * pi), 70)),
        ("1 Hz high-pass, 40 Hz low-pass", (1, 40)),
        ("high-pass 1 Hz low-pass 40 Hz", (1, 40)),
        ("0.5-70 Hz, notch 48-52 Hz", (0.5, 70)),
        ("highpass 4th order", (0, inf)),
    ],
)
def test_a_text_gives_its_band(text, band):
    assert stated_in_text(text) == pytest.approx(band)


@pytest.mark.parametrize(
    ("filters", "band"),
    [
        ("n/a", (0, inf)),
        ({"Anti-aliasing filter": {"half-amplitude cutoff (Hz)": 500, "Roll-off": "6dB/Octave"}}, (0, 500)),
        ({"HighpassFilter": {"CutoffFrequency": 4, "Order": 8}, "Notch": {"low cutoff": 49}}, (4, inf)),
        ({"Bandpass": {"LowCutoff": "1 Hz", "HighCutoff": 30}}, (1, 30)),
        ({"filter1": {"type": "low-pass", "cutoff": 35}, "filter2": {"type": "bandstop", "Hz": [48, 52]}}, (0, 35)),
        ({"FilterDescription": {"Description": "0.4 - 50"}}, (0.4, 50)),
        ({"band": {"Hz": [2, 20]}}, (2, 20)),
    ],
)
def test_the_free_keys_of_a_sidecar_give_their_band(filters, band):
    assert stated_in_json(filters) == band
