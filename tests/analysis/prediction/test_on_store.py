import numpy as np
import pytest

from eegcohort import EegCohortError
from tests.designs import opened, people, shifted

QUICK = '[columns]\nvariables = ["memory"]\n[attention]\nrepeats = 2\npermutations = 19\n'


def test_a_score_is_predicted_from_the_chosen_measures_as_a_build_would(tmp_path):
    rng = np.random.default_rng(0)
    rows = people(rng, control=60).assign(memory=rng.normal(size=60))
    settings = QUICK + 'scores = ["memory"]\nfeatures = ["exponent"]'
    with opened(tmp_path, shifted(rows, rows["memory"]), settings, ["attention"]) as study:
        telling, other = (study.predict("memory", measure).set_index("model") for measure in ("exponent", "offset"))
        built = study._store.table("model_scores", metric="r", model="elastic_net")
        with pytest.raises(EegCohortError, match="features from aperiodic, exponent, offset"):
            study.predict("memory", "theta")
    assert telling.at["elastic_net", "r"] == pytest.approx(built["value"].item(), abs=1e-3)
    assert telling.at["elastic_net", "low"] > 0.6 > other.at["elastic_net", "high"]
    assert telling.attrs["p"] == 0.05
