import numpy as np
import pandas as pd
import pytest

from eegcohort.norms.queries import described_values, fitted_spectrum
from eegcohort.pipeline.build import build
from eegcohort.store.reader import Store


def planted(hertz):
    """log10 power with a peak at 6 Hz and a higher one at 11 Hz."""
    peaks = 0.5 * np.exp(-((hertz - 6) ** 2) / 1.2) + 0.9 * np.exp(-((hertz - 11) ** 2) / 1.5)
    return 2 - 1.3 * np.log10(hertz) + peaks


@pytest.mark.parametrize("spectral", [{}, {"fit_range": [2, 30]}])
def test_the_drawn_fit_follows_a_spectrum_with_two_peaks(tmp_path, spectral):
    hertz = np.arange(1, 35, 0.5)
    rows = pd.concat(
        pd.DataFrame({"participant_id": "a", "channel": name, "frequency": hertz, "power": 10 ** planted(hertz)})
        for name in ("O1", "O2", "Cz", "Fz")
    )
    build(rows.reset_index(drop=True), tmp_path / "s.duckdb", settings={"spectral": spectral}, jobs=1)
    with Store(tmp_path / "s.duckdb") as store:
        for channel in (None, "O1"):
            fit = fitted_spectrum(store, "a", described_values(store, "a"), channel)
            assert fit["with_peaks"].to_numpy() == pytest.approx(planted(fit["frequency"].to_numpy()), abs=0.05)
