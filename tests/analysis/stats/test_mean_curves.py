import numpy as np
import pandas as pd
import pytest

from eegcohort.stats.curves import without_notches

HERTZ = np.arange(1, 60.5, 0.5)


@pytest.mark.parametrize(("at_50", "found"), [(-2, [50]), (0, []), (1, [])])
def test_only_a_notch_is_passed_over(at_50, found):
    mean = -2 * np.log10(HERTZ) + at_50 * (np.abs(HERTZ - 50) <= 0.5)
    kept, notches = without_notches(pd.DataFrame({"frequency": HERTZ, "mean": mean}))
    assert notches == found
    assert sorted(set(HERTZ) - set(kept["frequency"])) == [48.5, 49, 49.5, 50, 50.5, 51, 51.5] * len(found)
