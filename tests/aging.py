"""Simulated cohorts whose features age, for the tests of brain age and of the Subject page, and the benchmark."""

import numpy as np

from eegcohort.core.catalog import MONTAGES, OSCILLATORY, feature_name
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.writer import model_rows
from tests.cohorts import make_cohort, run_stages, store_of

brain_age = STAGES["brain_age"]
harmonization = STAGES["harmonization"]
norms = STAGES["norms"]
stability = STAGES["stability"]


def oscillatory_names(channels=MONTAGES[19]):
    """The 13 oscillatory features on each channel."""
    return [feature_name(*key, channel) for key in OSCILLATORY for channel in channels]


def aging_cohort(people, features, sites=1, signal=1.0, site_effect=0.5, confounded=False, seed=0, **columns):
    """Each feature follows a noisy brain age by ``signal``, over shared factors and its site's gain and offset.

    ``features`` is a count or a list of names. ``confounded`` sites differ in age. Keywords set further columns.
    """
    rng = np.random.default_rng(seed)
    names = None if isinstance(features, int) else features
    width = features if names is None else len(names)
    site = np.arange(people) % sites
    age = rng.uniform(6, 80, people)
    if confounded:
        age = age / 2 + 37 * site / (sites - 1)
    maturity = (np.log(age + 10) - 3.9) / 0.45 + rng.normal(0, 0.25, people)
    sources = np.column_stack([signal * maturity, rng.normal(size=(people, 3))])
    raw = np.zeros((people, width))
    for values in raw.T:
        gain, offset = rng.lognormal(0, site_effect / 4, sites), rng.normal(0, site_effect, sites)
        values[:] = 10 + offset[site] + gain[site] * (sources @ rng.normal(0, 0.5, 4) + rng.normal(size=people))
    return make_cohort(raw, names, **{"age": age, "site": [f"S{n}" for n in site]} | columns)


def write_aging_store(path):
    """150 people at two sites, through every stage that the Subject page rests on.

    p0 has four visits, and the last has changed. p1 is a patient far above the norm, p2 has no age, p3 is excluded,
    and p4 has no values.
    """

    names = [*oscillatory_names(MONTAGES[19][:9]), "psi_alpha_F3_F4", "psi_theta_Fp1_F8"]
    person = np.array([*range(150), *[0, 6, 8, 10, 12, 14] * 3])
    first = aging_cohort(150, names, sites=2)
    values = first.raw[person] + np.random.default_rng(1).normal(0, 0.3, (len(person), len(names)))
    values[1] += 6
    values[162] += 3
    values[4] = np.nan
    cohort = make_cohort(
        values / 30,
        names,
        subject_id=[f"p{number}" for number in person],
        session=[f"ses-{visit}" for visit in [1] * 150 + [2] * 6 + [3] * 6 + [10] * 6],
        site=first.recordings["site"][person],
        age=first.recordings["age"][person].where(person != 2),
        sex=np.where(person % 3, "F", "M"),
        subject_group=np.where(person == 1, "patient", "<b>control</b>"),
        in_reference=person != 1,
        status=np.where(person == 3, "excluded", "included"),
        reason=np.where(person == 3, "It is too noisy.", None),
    )
    settings = Settings(brain_age={"folds": 2, "networks": 3})
    stages = {"harmonization": harmonization, "norms": norms, "brain_age": brain_age, "stability": stability}
    results = run_stages(cohort, stages, settings)[1]
    models = model_rows({name: result.models for name, result in results.items()})
    store_of(path, cohort, results, settings, {"fitted_models": models}).close()
