import numpy as np
import pytest

from eegcohort.harmonization.queries import significant_counts
from eegcohort.simulate import truth
from eegcohort.store.reader import Store


@pytest.fixture(scope="module")
def store(demo_store):
    with Store(demo_store) as opened:
        yield opened


def test_the_demo_loses_its_planted_site_effects(store):
    adjusted = significant_counts(store).loc["adjusted"]
    assert adjusted["before"] > adjusted["tested"] / 4
    assert adjusted["after"] <= adjusted["tested"] / 100
    linear = store.table("site_classifiers", classifier="linear").set_index("step")
    assert linear.loc["before", "accuracy"] > 0.7
    assert linear.loc["after", "low"] < linear.loc["after", "chance"]


def test_harmonized_exponents_lie_closer_to_the_planted_ones(store):
    planted = truth.planted_recordings()[["recording_id", "exponent"]]
    included = store.table("recordings", ["recording_id"], status="included").merge(planted)
    values = store.table("feature_values", feature="exponent_Cz").merge(included)
    before, after = (np.corrcoef(values[step], values["exponent"])[0, 1] for step in ("raw", "harmonized"))
    assert after > before
