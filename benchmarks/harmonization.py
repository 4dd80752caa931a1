"""ComBat beside neuroHarmonize."""

import numpy as np
import pandas as pd
from neuroHarmonize import harmonizationLearn

from benchmarks.timing import cpu_seconds, report_ratio
from eegcohort.cohort import Cohort
from eegcohort.harmonization.combat import estimate_combat, pool_combat
from eegcohort.harmonization.site_terms import learn
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import HarmonizationSettings
from eegcohort.stats.design import Design
from tests.cohorts import make_cohort

SITES = 16


def simulate(people: int, features: int) -> Cohort:
    rng = np.random.default_rng(0)
    site, age = np.arange(people) % SITES, rng.uniform(5, 85, people)
    values = rng.normal(size=(people, features)) + np.log(age)[:, None]
    values += rng.normal(size=(SITES, features))[site]
    return make_cohort(values, site=site.astype(str), age=age, sex=rng.choice(["F", "M"], people))


def compare_with_library(cohort: Cohort) -> None:
    names, sites = np.unique(cohort.recordings["site"], return_inverse=True)
    design = Design.fit(cohort.recordings[["age", "sex"]]).matrix(cohort.recordings)
    bounds = cohort.features[["lower", "upper"]].to_numpy().T
    covariates = pd.DataFrame(design).add_prefix("term").assign(SITE=sites)
    ours = cpu_seconds(
        lambda: pool_combat([estimate_combat(cohort.raw, sites, design, bounds)], names).transform(
            cohort.raw, sites, design
        ),
        1,
    )
    theirs = cpu_seconds(lambda: harmonizationLearn(cohort.raw, covariates, seed=0), 1)
    report_ratio("ComBat with its guards, 1,212 × 3,472", ours, "harmonizationLearn", theirs)
    robust = cpu_seconds(lambda: learn(cohort, cohort.reference_rows(), HarmonizationSettings(), 0, Runner()), 1)
    report_ratio("Robust ComBat's fit, with its choice of scales", robust, "harmonizationLearn", theirs)


if __name__ == "__main__":
    compare_with_library(simulate(1212, 3472))
