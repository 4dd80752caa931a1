"""The stage on a reference cohort: who is in the fit, the fit, and the evidence before and after."""

import difflib
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.core.cohort import Cohort, StageResult
from analysis.errors import SettingsError, StageSkipped
from analysis.running.parallel import Runner
from analysis.settings import Settings
from analysis.stages.harmonization import evidence, notes
from analysis.stages.harmonization.learning import learn
from analysis.stages.harmonization.terms import covariate_names, covariate_table, transform
from analysis.stats.blocks import feature_blocks
from analysis.stats.site_tests import named, presence_tests, size_tests, with_q

_FEWEST_FOR_ONE_SITE = 10  # as many as the smallest norms need


class _FeatureBlock(NamedTuple):
    """Some features of the people in the fit."""

    names: AnyArray
    two_part: BoolArray
    raw: FloatArray
    harmonized: FloatArray
    sites: IntArray
    design: FloatArray
    rescale: bool  # the published method's tests are of the values as they are


def run(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Fit on one recording for each reference person, and harmonize every recording of a fitted site."""
    options = settings.harmonization
    check_covariates(cohort.attributes, settings)
    rows = _rows_to_fit(cohort, options.min_site_people)
    if reason := _why_not(cohort, rows, options.min_site_people):
        # One site has no effect to remove, but a new site can be calibrated to it.
        usable = options.method == "robust" and len(rows) >= _FEWEST_FOR_ONE_SITE
        raise StageSkipped(reason, learn(cohort, rows, options, settings.seed, runner).save() if usable else None)
    terms = learn(cohort, rows, options, settings.seed, runner)
    if not ((terms.combat.n > 0).sum(axis=0) > 1).any():
        raise StageSkipped("No feature varies at two or more sites. Supply the same features for each site.")
    models, sites = terms.save(), terms.site_numbers(cohort.recordings)[rows]
    covariates = covariate_table(cohort.recordings, cohort.attributes, ["age", *options.covariates]).iloc[rows]
    columns, blocks = terms.design.matrix(covariates), feature_blocks(len(rows), len(cohort.features))
    harmonized = transform(models, cohort.recordings, cohort.attributes, list(terms.features), cohort.raw)
    two_part, robust = cohort.two_part, options.method == "robust"
    items = (
        _FeatureBlock(
            terms.features[at], two_part[at], cohort.raw[rows, at], harmonized[rows, at], sites, columns, robust
        )
        for at in blocks
    )
    tables = {
        **_test_tables(list(runner.map(_test, items, "Testing sites", len(blocks)))),
        "site_confounding": evidence.confounding(covariates, terms.design, sites),
        **evidence.components(cohort, {"before": cohort.raw, "after": harmonized}, terms, rows, settings.seed),
        "site_classifiers": evidence.classifiers(cohort, terms, rows, settings.seed, runner),
    }
    recordings = cohort.recordings.assign(
        site_adjustment=np.where(terms.site_numbers(cohort.recordings) >= 0, "fitted", "unadjusted")
    )
    found = [
        *notes.on_unfitted_sites(recordings, options.min_site_people),
        *notes.on_constant_sites(cohort, terms),
        *notes.on_units(terms, np.arange(len(terms.combat.sites))),
        *notes.on_covariates(covariates, terms.design, tables["site_confounding"]),
        *notes.on_overlap(columns, sites),
        *notes.on_features(cohort, terms),
        *notes.on_awkward_values(cohort, terms, rows, harmonized),
    ]
    return StageResult(tables, models, found, recordings, harmonized)


def _rows_to_fit(cohort: Cohort, fewest: int) -> IntArray:
    rows = cohort.reference_rows()
    sites = cohort.recordings["site"].iloc[rows]
    counts = sites.value_counts()
    return rows[sites.isin(counts.index[counts >= fewest]).to_numpy()]


def _why_not(cohort: Cohort, rows: IntArray, fewest: int) -> str | None:
    sites = cohort.recordings["site"]
    if sites.iloc[cohort.included_rows()].nunique() < 2:
        return (
            "There is only one site, so there is no site effect to remove. If the data comes from several, add a site "
            "column or give each site as its own input."
        )
    if sites.iloc[rows].nunique() < 2:
        return (
            f"Fewer than two sites have {fewest} reference people each. Supply more people, or check the site column, "
            "cohort.reference_groups and harmonization.min_site_people."
        )
    return None


def check_covariates(attributes: pd.DataFrame, settings: Settings) -> None:
    """Refuse a covariate that no table gives."""
    allowed = covariate_names(attributes)
    for name in settings.harmonization.covariates:
        if name not in allowed:
            close = difflib.get_close_matches(name, allowed, n=1)
            raise SettingsError(
                f'harmonization.covariates: "{name}" cannot be protected. Give sex, group or a further column of a '
                "participants table." + (f' Did you mean "{close[0]}"?' if close else "")
            )


def _test(block: _FeatureBlock) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The tests of size, and those of presence where the block has two-part features."""
    names, two_part, raw, harmonized, sites, design, rescale = block
    of_size = named(size_tests(raw, harmonized, two_part, sites, design, rescale), names)
    if not two_part.any():
        return of_size, None
    return of_size, named(presence_tests(raw[:, two_part], harmonized[:, two_part], sites, design), names[two_part])


def _test_tables(blocks: list[tuple[pd.DataFrame, pd.DataFrame | None]]) -> dict[str, pd.DataFrame]:
    table = with_q([of_size for of_size, _ in blocks])
    of_variance = table["test"] == "variance"
    tables = {"site_effects": table[~of_variance], "site_variances": table[of_variance].drop(columns=["test", "eta2"])}
    if of_presence := [rows for _, rows in blocks if rows is not None]:
        tables["site_presence"] = with_q(of_presence)
    return tables
