"""The Explore page's associations: with a score that tells nothing of the features, and with one that does."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.error_rates.comparisons import null_studies, simulated
from benchmarks.error_rates.studies import COLUMNS, fitted_z
from eegcohort.comparison.association import Quantity, adjust, association
from eegcohort.core.arrays import FloatArray
from eegcohort.stats.correlation import partial_spearman
from eegcohort.stats.multiplicity import benjamini_hochberg

_CHANNELS = 19
_UNEVEN = (
    ("A", "control", 60, 20, 70),
    ("A", "patient", 10, 40, 70),
    ("B", "control", 20, 20, 70),
    ("B", "patient", 50, 40, 70),
)


def covariates_of(people: pd.DataFrame) -> list[Quantity]:
    """Site, age and sex, as the page adjusts for them by default."""
    categories = [Quantity(key, key, people[key].astype("category")) for key in ("site", "sex")]
    return [*categories, Quantity("age", "age", people["age"])] if people["age"].notna().any() else categories


def correlated(people: pd.DataFrame, values: FloatArray, score: FloatArray) -> pd.DataFrame:
    """Each column of ``values`` with ``score``, as a topomap has them."""
    used = adjust(people.index, covariates_of(people), [("score", pd.Series(score))])
    return partial_spearman(values[used.index], score[used.index], used.matrix.columns)


def rates(draws: int = 300) -> pd.DataFrame:
    """How often a null correlation is significant, alone and anywhere on a map, and how often intervals hold."""
    rows = []
    for seed, (name, study) in enumerate(null_studies()):
        rng, tables = np.random.default_rng(seed), []
        for _ in range(draws):
            people, values = study(rng)
            tables.append(correlated(people, values[:, :_CHANNELS], _null_score(rng, people)).dropna(subset="p"))
        rows.append((name, "p under 5%", (pd.concat(tables)["p"] < 0.05).mean(), 0, 0.07))
        found = [(benjamini_hochberg(table["p"]) < 0.05).any() for table in tables]
        rows.append((name, "any of 19 channels marked", np.mean(found), 0, 0.08))
    return pd.DataFrame([*rows, *_planted(draws), *_in_z(max(draws // 50, 2))], columns=COLUMNS)


def _null_score(rng: np.random.Generator, people: pd.DataFrame) -> FloatArray:
    """Whole numbers that follow site, sex and age, and vary three times as much in patients."""
    site, age = pd.factorize(people["site"])[0], np.nan_to_num(np.log(people["age"].to_numpy() / 30))
    noise = rng.normal(size=len(people)) * np.where(people["subject_group"] == "patient", 3, 1)
    return np.round(2 * (noise + rng.normal(size=site.max() + 1)[site] + 2 * age + (people["sex"] == "M").to_numpy()))


def _planted(draws: int) -> Iterator[tuple[str, str, float, float, float]]:
    rng = np.random.default_rng(0)
    for size, r in ((20, 0.5), (100, 0.3), (100, 0.8)):
        scores, truth = rng.normal(size=(draws, size, 1)), 6 / np.pi * np.arcsin(r / 2)
        every = pd.concat(
            partial_spearman(
                r * x + np.sqrt(1 - r**2) * rng.normal(size=(size, _CHANNELS)), x[:, 0], np.ones((size, 1))
            )
            for x in scores
        )
        held = ((every["low"] <= truth) & (truth <= every["high"])).mean()
        yield f"r = {r} planted in {size} people", "interval holds it", held, 0.92, 0.98


def _in_z(draws: int) -> Iterator[tuple[str, str, float, float, float]]:
    """Here the values come from harmonization and norms that were fitted on the controls."""
    rng = np.random.default_rng(0)
    p: dict[str, list[float]] = {"group, p under 5%": [], "score, p under 5%": []}
    for _ in range(draws):
        people, values = simulated(rng, _UNEVEN)
        z = fitted_z(people, values[:, :60])
        assert z is not None
        group = Quantity("group", "Group", people["subject_group"].astype("category"))
        for column in z.T:
            feature = Quantity("feature", "Feature", pd.Series(column), kind="z")
            p["group, p under 5%"] += association(people, group, feature, covariates_of(people)).table["p"].tolist()
        p["score, p under 5%"] += correlated(people, z, _null_score(rng, people))["p"].tolist()
    for measure, found in p.items():
        yield "z values, uneven sites, older patients", measure, np.mean(np.array(found) < 0.05), 0, 0.08
