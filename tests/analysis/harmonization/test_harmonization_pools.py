"""Alpha reactivity is harmonized without moving any other feature."""

import numpy as np
import pytest

from eegcohort.harmonization.site_terms import learn
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import HarmonizationSettings
from tests.cohorts import make_cohort

NAMES = np.array(["exponent_O1", "alpha_reactivity_O1", "exponent_O2", "alpha_reactivity_O2", "exponent_Fz"])
OWN, REACTIVITY = [0, 2, 4], [1, 3]


@pytest.mark.parametrize("method", ["robust", "combat"])
def test_each_pool_gets_the_terms_that_it_would_get_alone(method):
    rng, sites = np.random.default_rng(0), np.arange(90) % 3
    values = rng.normal(10, 1, (90, 5)) + np.outer(sites, [1, -1, 1.2, -0.7, 0.8])
    newcomers = rng.normal(11, 1, (20, 5))

    def fitted(columns):
        people = {"site": [f"S{site}" for site in sites], "age": np.linspace(20, 70, 90)}
        cohort = make_cohort(values[:, columns], NAMES[columns].tolist(), **people)
        terms = learn(cohort, np.arange(90), HarmonizationSettings(method=method), 0, Runner())
        if method == "robust":
            design = terms.covariate_columns(cohort.recordings, cohort.attributes)[:20]
            terms = terms.with_site("new", newcomers[:, columns], design)
        return terms.combat

    together = fitted(list(range(5)))
    for pool in (OWN, REACTIVITY):
        alone = fitted(pool)
        np.testing.assert_allclose(together.shift[:, pool], alone.shift, atol=1e-6)
        np.testing.assert_allclose(together.variance[:, pool], alone.variance, atol=1e-6)
