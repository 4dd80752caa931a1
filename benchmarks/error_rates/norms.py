"""How often healthy newcomers are called unusual, and how often their values are called extreme."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS, Cell, draw_people, lifespan_networks
from eegcohort.cohort import Cohort
from eegcohort.core.arrays import FloatArray
from eegcohort.harmonization.site_terms import harmonize, learn
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats.multiplicity import count_extremes, usual_most
from tests.cohorts import make_cohort

Draw = tuple[pd.DataFrame, FloatArray]
"""People and their values. Groups: ``control`` is the reference, ``local`` calibrates a site, and ``new`` is judged."""

_SETTINGS = Settings(norms={"subsample_draws": 0})
_FEATURES = 100


def rates(draws: int = 40) -> pd.DataFrame:
    """The mean rates of each design. Nobody in them is ill."""
    small = [(f"S{site}", group, n, 21, 69) for site in range(8) for group, n in (("control", 12), ("new", 30))]
    three = [(site, "control", 60, 20, 70) for site in "ABC"]
    home, away = ("A", "control", 150, 20, 80), ("D", "new", 200, 21, 69)
    designs: dict[str, Callable[[np.random.Generator], Draw]] = {
        "one site, 15 controls without ages": _ageless,
        "one site, 30 controls": partial(_simulated, [("A", "control", 30, 20, 70), ("A", "new", 200, 20, 70)]),
        "newcomers at the oldest ages": partial(_simulated, [("A", "control", 60, 20, 80), ("A", "new", 200, 62, 75)]),
        "8 sites of 12 controls": partial(_simulated, small, shared=0),
        "new site, calibrated on 10": partial(_simulated, [*three, ("D", "local", 10, 21, 69), away]),
        "new site on a one-site reference, 30": partial(_simulated, [home, ("D", "local", 30, 21, 69), away]),
    }
    if real := lifespan_networks():
        designs["lifespan-networks, 400 random controls"] = partial(_real_rows, real)
        designs["lifespan-networks, a site calibrated on 30"] = partial(_real_site, real)
    rows = []
    for name, design in designs.items():
        unusual, extreme = np.mean([_judge(*design(np.random.default_rng(seed))) for seed in range(draws)], axis=0)
        rows += [(name, "people called unusual", unusual, 0.03, 0.08), (name, "values extreme", extreme, 0.04, 0.065)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _simulated(cells: list[Cell], rng: np.random.Generator, shared: float = 0.2) -> Draw:
    """Features with an age trend, and a shift and scale for each site. ``shared`` is their correlation."""
    people = draw_people(rng, *cells)
    sites, names = pd.factorize(people["site"])
    common, own = rng.normal(size=(len(people), 1)), rng.normal(size=(len(people), _FEATURES))
    shift, log_scale = rng.normal(0, [[[0.5]], [[0.15]]], (2, len(names), _FEATURES))[:, sites]
    trend = np.log(people[["age"]].to_numpy()) * rng.normal(size=_FEATURES)
    return people, trend + shift + np.exp(log_scale) * (np.sqrt(shared) * common + np.sqrt(1 - shared) * own)


def _ageless(rng: np.random.Generator) -> Draw:
    people, values = _simulated([("A", "control", 15, 20, 70), ("A", "new", 200, 20, 70)], rng)
    return people.assign(age=np.nan), values


def _real_rows(real: Draw, rng: np.random.Generator) -> Draw:
    people, values = real
    return people.assign(subject_group=np.where(rng.permutation(len(people)) < 400, "control", "new")), values


def _real_site(real: Draw, rng: np.random.Generator) -> Draw:
    people, values = real
    sizes = people["site"].value_counts()
    here = (people["site"] == rng.choice(sizes.index[sizes >= 100])).to_numpy()
    group = np.where(rng.random(len(people)) < 0.4, "control", "unused").astype(object)
    group[here] = np.where(rng.permutation(here.sum()) < 30, "local", "new")
    return people.assign(subject_group=group), values


def _judge(people: pd.DataFrame, values: FloatArray) -> tuple[float, float]:
    """Build the controls' norms and score the others. A known site's z is the same in a build."""

    def cohort_of(*groups: str) -> Cohort:
        rows = people["subject_group"].isin(groups).to_numpy()
        columns = people.loc[rows, ["site", "age", "sex", "subject_group"]]
        return make_cohort(values[rows], in_reference=columns["subject_group"] != "new", **columns)

    reference, new = cohort_of("control"), cohort_of("local", "new")
    reference = _harmonized(reference)
    norms = STAGES["norms"].run(reference, _SETTINGS, Runner())
    for name, models in (*reference.models.items(), ("norms", norms.models)):
        new = new.after(name, STAGES[name].apply(new, models, _SETTINGS, Runner()))
    assert new.z is not None
    judged = (new.recordings["subject_group"] == "new") & (new.recordings["site_adjustment"] != "unadjusted")
    counts = count_extremes(new.z[judged]).query("judged > 0")
    most = {n: usual_most(norms.tables["norm_extremes"], n) for n in counts["judged"].unique()}
    return (counts["extreme"] > counts["judged"].map(most)).mean(), counts["extreme"].sum() / counts["judged"].sum()


def _harmonized(cohort: Cohort) -> Cohort:
    """What the harmonization stage passes on, without its tests and classifiers, which take most of its time."""
    sites = cohort.recordings["site"]
    rows = np.flatnonzero(sites.map(sites.value_counts()) >= _SETTINGS.harmonization.min_site_people)
    models = learn(cohort, rows, _SETTINGS.harmonization, _SETTINGS.seed, Runner()).save()
    values = harmonize(models, cohort.recordings, cohort.attributes, list(cohort.features["feature"]), cohort.raw)
    return replace(cohort, models={"harmonization": models}, harmonized=values if sites.nunique() > 1 else None)
