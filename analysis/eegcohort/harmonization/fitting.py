"""Harmonization: fitting on the reference, the evidence before and after, and calibrating new sites."""

import difflib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Models, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import warning
from eegcohort.core.study_design import may_be_patients
from eegcohort.harmonization.notes import (
    calibration_notes,
    constant_site_notes,
    covariate_notes,
    feature_notes,
    non_normal_notes,
    overlap_notes,
    unfitted_site_notes,
    unit_notes,
)
from eegcohort.harmonization.site_terms import (
    Sample,
    Terms,
    calibrating_rows,
    covariate_names,
    covariate_table,
    harmonize,
    learn,
    relearn,
)
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.stats.anova import FEWEST_EACH_WAY, named, one_way, presence_tests, size_tests, with_q
from eegcohort.stats.blocks import feature_blocks, ratio
from eegcohort.stats.comparison import presence
from eegcohort.stats.design import MOST_ERROR, Design, site_standard_error
from eegcohort.stats.regression import LinearModel

_FEWEST_FOR_ONE_SITE = 10  # as many as the smallest norms need

# Seeded samples of this size keep the cost level in a cohort of any size; the tables record what was used.
_MOST_FEATURES = 300
_MOST_PEOPLE = 1000
_MOST_FITTED = 3000
_FOLDS = 5
# One outlier must not become a component of its own.
_FARTHEST = 10


class _FeatureBlock(NamedTuple):
    """Some features of the people in the fit."""

    names: AnyArray
    two_part: BoolArray
    raw: FloatArray
    harmonized: FloatArray
    sites: IntArray
    design: FloatArray
    rescale: bool  # the published method's tests are of the values as they are


def fit_harmonization(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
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
    harmonized = harmonize(models, cohort.recordings, cohort.attributes, list(terms.features), cohort.raw)
    two_part, robust = cohort.two_part, options.method == "robust"
    items = (
        _FeatureBlock(
            terms.features[at], two_part[at], cohort.raw[rows, at], harmonized[rows, at], sites, columns, robust
        )
        for at in blocks
    )
    tables = {
        **_test_tables(list(runner.map(_test, items, "Testing sites", len(blocks)))),
        "site_confounding": confounding(covariates, terms.design, sites),
        **components(cohort, {"before": cohort.raw, "after": harmonized}, terms, rows, settings.seed),
        "site_classifiers": classifiers(cohort, terms, rows, settings.seed, runner),
    }
    recordings = cohort.recordings.assign(
        site_adjustment=np.where(terms.site_numbers(cohort.recordings) >= 0, "fitted", "unadjusted")
    )
    found = [
        *unfitted_site_notes(recordings, options.min_site_people),
        *constant_site_notes(cohort, terms),
        *unit_notes(terms, np.arange(len(terms.combat.sites))),
        *covariate_notes(covariates, terms.design, tables["site_confounding"]),
        *overlap_notes(columns, sites),
        *feature_notes(cohort, terms),
        *non_normal_notes(cohort, terms, rows, harmonized),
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
        if "batch" in cohort.acquisition and cohort.acquisition["batch"].nunique() > 1:
            return f"There is only one site, and only one of its batches, at most, has {fewest} reference people."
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


def score_harmonization(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Harmonize new people. The result's models are the saved ones plus the terms of each calibrated site."""
    saved = Terms.load(models)
    recordings, fewest = cohort.recordings, settings.harmonization.min_calibration_people
    known = saved.site_numbers(recordings) >= 0
    design = saved.covariate_columns(recordings, cohort.attributes)
    covariates = covariate_table(recordings, cohort.attributes, saved.design.covariate)
    who = "reference people" + (" with an age in the reference's range" if "age" in covariates else "")
    terms, notes = saved, []
    for site in sorted(recordings.loc[~known, "site"].dropna().unique()):
        here = (recordings["site"] == site).to_numpy(bool)
        rows = calibrating_rows(cohort, saved, site, settings.seed)
        if len(rows) >= fewest:
            values = cohort.raw[rows]
            terms = terms.with_site(site, values, design[rows])
            note = (
                f"Site {site} is new, and is calibrated on {len(rows):,} {who}. Whatever they share counts as the "
                "site's effect, so they must be typical people."
            )
            notes.append(
                warning("unlabelled_controls", note) if may_be_patients(recordings, recordings.iloc[rows]) else note
            )
            measured = np.atleast_1d(~np.isnan(cohort.raw).all(axis=0, where=here[:, None]))
            notes += calibration_notes(site, terms, values, measured)
        else:
            notes.append(
                warning(
                    "site_unadjusted",
                    f"Site {site} is new, and its values are scored unadjusted: calibration needs {fewest} {who}, and "
                    f"it has {len(rows)}. Score them with more, name the healthy groups in cohort.reference_groups, "
                    f"or name a known site: {', '.join(saved.combat.sites)}.",
                )
            )
    adjustment = np.select([known, terms.site_numbers(recordings) >= 0], ["fitted", "calibrated"], "unadjusted")
    models = terms.save()
    harmonized = harmonize(models, recordings, cohort.attributes, list(cohort.features["feature"]), cohort.raw)
    return StageResult(
        models=models,
        notes=[*notes, *constant_site_notes(cohort, terms), *_missing_site_notes(recordings, covariates)],
        recordings=recordings.assign(site_adjustment=adjustment),
        harmonized=harmonized,
    )


def _missing_site_notes(recordings: pd.DataFrame, covariates: pd.DataFrame) -> list[str]:
    notes: list[str] = [
        warning(
            "covariate_unknown",
            f"The reference protects {name}, which no new recording has. They are harmonized without it.",
        )
        for name in covariates
        if covariates[name].isna().all()
    ]
    if without := recordings["site"].isna().sum():
        notes.append(
            warning("site_unknown", f"Recordings without a site ({without}) are scored unadjusted. Add a site column.")
        )
    return notes


class _Fold(NamedTuple):
    terms: Terms
    sample: Sample  # its rows are those that harmonization is refitted on
    train: IntArray
    test: IntArray
    seed: int
    two_part: BoolArray


def confounding(covariates: pd.DataFrame, design: Design, sites: IntArray) -> pd.DataFrame:
    """The ``site_confounding`` table. A covariate with levels is judged by the level that goes most with site."""
    rows, matrix = [], design.matrix(covariates)
    for name in covariates:
        known = covariates[name].notna().to_numpy()
        values = covariates.loc[known, [name]]
        columns = Design.fit(values, age_spline=False).matrix(values)
        if columns.size and np.isfinite(shares := one_way(columns, sites[known]).eta2).any():
            error = site_standard_error(matrix[:, (design.covariate == name) & (design.kind != "unknown")], sites)
            rows.append((name, np.nanmax(shares), error <= MOST_ERROR))
    return pd.DataFrame(rows, columns=["covariate", "explained", "separable"])


def components(
    cohort: Cohort, steps: dict[str, FloatArray], terms: Terms, fitted: IntArray, seed: int
) -> dict[str, pd.DataFrame]:
    """Every included recording on the first two components of the ``fitted`` rows, at each step."""
    features = _sample_features(terms, seed)
    if len(features) < 2:
        return {}
    rows, combat = cohort.included_rows(), terms.combat.select(features)
    design = terms.covariate_columns(cohort.recordings, cohort.attributes)[rows]
    ids, in_fit = cohort.recordings["recording_id"].to_numpy()[rows], np.isin(rows, fitted)
    scores, shares = [], []
    for step, values in steps.items():
        standard = _filled(combat.standardize(values[np.ix_(rows, features)], design))
        standard -= standard[in_fit].mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(standard[in_fit].T))
        axes = axes[:, [-1, -2]]
        pc1, pc2 = (standard @ (axes * np.where(axes.sum(axis=0) < 0, -1, 1))).T
        scores.append(pd.DataFrame({"recording_id": ids, "step": step, "pc1": pc1, "pc2": pc2}))
        shares.append((step, *(variances[[-1, -2]] / variances.sum()), len(features)))
    return {
        "site_components": pd.concat(scores, ignore_index=True),
        "site_component_shares": pd.DataFrame(shares, columns=["step", "pc1", "pc2", "n_features"]),
    }


def classifiers(cohort: Cohort, terms: Terms, fitted: IntArray, seed: int, runner: Runner) -> pd.DataFrame:
    """The ``site_classifiers`` table. Harmonization is refitted in each fold, without the rows that are judged."""
    numbers = terms.site_numbers(cohort.recordings)
    rng = np.random.default_rng(seed)
    members = [rng.permutation(fitted[numbers[fitted] == site]) for site in range(len(terms.combat.sites))]
    judged = [rows[: max(_MOST_PEOPLE // len(members), _FOLDS)] for rows in members if len(rows) >= _FOLDS]
    if len(judged) < 2:
        return pd.DataFrame()
    features = _sample_features(terms, seed)
    # The judged rows come first. Harmonization also learns from others, as the real fit does.
    others = np.setdiff1d(
        np.concatenate([rows[: _MOST_FITTED // len(members)] for rows in members]), np.concatenate(judged)
    )
    rows, people = np.concatenate([*judged, others]), np.arange(sum(map(len, judged)))
    design = terms.covariate_columns(cohort.recordings, cohort.attributes)[rows]
    sample = Sample(cohort.raw[np.ix_(rows, features)], numbers[rows], design, np.arange(len(rows)))
    terms = replace(terms, features=terms.features[features], combat=terms.combat.select(features))
    # Rows are shuffled within site and ordered by site, so dealing them out in turn stratifies the folds.
    tests = (people[fold::_FOLDS] for fold in range(_FOLDS))
    two_part = cohort.two_part[features]
    folds = (
        _Fold(
            terms,
            sample._replace(rows=np.setdiff1d(sample.rows, test)),
            np.setdiff1d(people, test),
            test,
            seed,
            two_part,
        )
        for test in tests
    )
    verdicts = pd.concat(runner.map(_classify, folds, "Telling sites apart", _FOLDS))
    table = [
        {"classifier": classifier, "step": step, **_balanced_accuracy(group)}
        for (classifier, step), group in verdicts.groupby(["classifier", "step"], sort=False)
    ]
    return pd.DataFrame(table).assign(chance=1 / len(judged), n_people=len(people), n_features=len(features))


def _classify(fold: _Fold) -> pd.DataFrame:
    """Whether each classifier names the site of each held-out row, at each step."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import RidgeClassifier

    (values, sites, design, _), train, test, seed = fold.sample, fold.train, fold.test, fold.seed
    terms = relearn(fold.terms, fold.sample, seed, Runner())
    models = {
        "linear": RidgeClassifier(alpha=values.shape[1], class_weight="balanced"),
        "forest": ExtraTreesClassifier(40, min_samples_leaf=3, class_weight="balanced", random_state=seed),
    }
    # Harmonization leaves whether there is a value as it was, and that can name a site too. The forest is not shown
    # it: from the two values that a residual can take, a tree would read off the person's age.
    present = _standard_presence(values[:, fold.two_part], design)
    # Nor may a constant stand for an absent size, which would show the same.
    absent, noise = fold.two_part & (values == 0), np.random.default_rng(seed).normal(size=values.shape)
    verdicts = []
    for step, stepped in {"before": values, "after": terms.adjustment(values, sites, design).harmonize(values)}.items():
        standard = _filled(terms.combat.standardize(stepped, design))
        for name, model in models.items():
            inputs = np.hstack([standard, present]) if name == "linear" else np.where(absent, noise, standard)
            right = model.fit(inputs[train], sites[train]).predict(inputs[test]) == sites[test]
            verdicts.append(pd.DataFrame({"classifier": name, "step": step, "site": sites[test], "right": right}))
    return pd.concat(verdicts)


def _standard_presence(raw: FloatArray, design: FloatArray) -> FloatArray:
    """Whether each row has a value, less what the covariates explain, in SDs; for features where both are common."""
    present = presence(raw, raw)
    present = present[:, np.minimum((present == 0).sum(axis=0), (present == 1).sum(axis=0)) >= FEWEST_EACH_WAY]
    if not present.size:
        return present
    left = np.nan_to_num(LinearModel(np.column_stack([np.ones(len(raw)), design])).residuals_with_gaps(present)[0])
    return _filled(ratio(left, left.std(axis=0)))


def _balanced_accuracy(verdicts: pd.DataFrame) -> dict[str, float]:
    by_site = verdicts.groupby("site")["right"]
    # One more right and one more wrong answer keep a site that is always or never recognised from looking certain.
    smoothed = (by_site.sum() + 1) / (by_site.size() + 2)
    margin = 1.96 * np.sqrt((smoothed * (1 - smoothed) / by_site.size()).sum()) / by_site.ngroups
    accuracy = by_site.mean().mean()
    return {"accuracy": accuracy, "low": max(accuracy - margin, 0), "high": min(accuracy + margin, 1)}


def _sample_features(terms: Terms, seed: int) -> IntArray:
    """Features that the most sites have, as a gap would give a site away before and after alike."""
    coverage = (terms.combat.n > 0).sum(axis=0)
    candidates = np.flatnonzero(coverage == coverage.max())
    return np.sort(np.random.default_rng(seed).permutation(candidates)[:_MOST_FEATURES])


def _filled(standard: FloatArray) -> FloatArray:
    return np.clip(np.nan_to_num(standard), -_FARTHEST, _FARTHEST)
