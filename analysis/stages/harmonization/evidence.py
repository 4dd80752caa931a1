"""Evidence about site effects beyond single features: confounding, principal components and classifiers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import BoolArray, FloatArray, IntArray
from analysis.core.cohort import Cohort
from analysis.models.combat.design import MOST_ERROR, Design, site_standard_error
from analysis.running.parallel import Runner
from analysis.stages.harmonization.learning import Sample, relearn
from analysis.stages.harmonization.terms import Terms
from analysis.stats.anova import one_way, residuals
from analysis.stats.groups import ratio
from analysis.stats.site_tests import FEWEST_EACH_WAY
from analysis.stats.two_part import presence

# Seeded samples of this size keep the cost level in a cohort of any size; the tables record what was used.
_MOST_FEATURES = 300
_MOST_PEOPLE = 1000
_MOST_FITTED = 3000
_FOLDS = 5
# One outlier must not become a component of its own.
_FARTHEST = 10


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
    left = np.nan_to_num(residuals(present, np.column_stack([np.ones(len(raw)), design]))[0])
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
