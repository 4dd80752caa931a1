import numpy as np

from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort


def test_twins_do_not_give_away_each_others_age():
    rng, family = np.random.default_rng(0), np.arange(120) % 60
    values = rng.normal(size=(60, 30))[family] + rng.normal(0, 0.2, (120, 30))
    cohort = make_cohort(values, age=rng.uniform(20, 80, 60)[family], family_id=family.astype(str))
    result = STAGES["brain_age"].run(cohort, Settings(brain_age={"folds": 3, "networks": 3}), Runner())
    people = result.tables["brain_age"].merge(cohort.recordings)
    assert len(people) == 120
    assert people["predicted"].corr(people["age"]) < 0.3
    assert people["age"].between(people["low"], people["high"]).mean() > 0.8
