"""Each person's own normal range over visits, and the stored values that it is worked out from.

Values are (visits, features), and people are numbered from 0.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, stdtrit

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.anova import FEWEST_PEOPLE
from eegcohort.stats.blocks import ROUNDING, group_moments, ratio
from eegcohort.store.reader import Store

_PRIOR_DFS = (128, 64, 32, 16, 8, 5, 3)
_MOST_PEOPLE_IN_PRIOR = 1000


class Variation(NamedTuple):
    """How people in a cohort vary between visits, one entry a feature. With it, one person can be judged alone."""

    within_sd: FloatArray  # pooled over people, in the feature's unit
    within_log_sd: FloatArray  # the same of the natural logarithm; NaN unless ``log_scale``
    near_zero: FloatArray  # a person's mean this close to zero gives no rDif
    log_scale: BoolArray  # whether ranges are worked out on the logarithm
    prior_sd: FloatArray  # the typical person's SD on that scale; NaN where visits cannot be judged
    prior_df: FloatArray  # how many of a person's own visits that SD is worth


class Ranges(NamedTuple):
    """For each visit, what the person's other visits predict. NaN where they predict nothing."""

    expected: FloatArray
    low: FloatArray
    high: FloatArray
    flagged: BoolArray


class Summary(NamedTuple):
    """Each is (people, features)."""

    mean: FloatArray
    sd: FloatArray
    rdif: FloatArray  # the largest departure from the mean, in percent of it


def fit_variation(values: FloatArray, people: IntArray) -> Variation:
    """Learn the cohort's within-person variation."""
    count, _, squares = group_moments(values, people)
    df = np.maximum(count - 1, 0)
    within_sd = np.sqrt(ratio(squares.sum(axis=0), df.sum(axis=0)))
    logs = group_moments(_working_scale(values, np.ones(values.shape[1], dtype=bool)), people)
    # The logarithm is used where it makes the visits likelier, as when the spread grows with a person's level.
    log_squares = logs.squares.sum(axis=0) * np.exp(2 * ratio(np.nansum(df * logs.mean, axis=0), df.sum(axis=0)))
    log_scale = ~(values <= 0).any(axis=0) & (log_squares < squares.sum(axis=0))
    varies = squares > ROUNDING**2 * ratio(np.nansum(values**2, axis=0), count.sum(axis=0))
    repeats = (df > 0).sum(axis=0)
    # Where most people repeat one value exactly, any change at all would be flagged.
    judged = 2 * varies.sum(axis=0) > repeats
    prior_sd, prior_df = np.full((2, values.shape[1]), np.nan)
    step = -(-len(df) // _MOST_PEOPLE_IN_PRIOR)
    scaled = np.where(log_scale, logs.squares, squares)
    prior_sd[judged], prior_df[judged] = _fit_prior(scaled[::step, judged], np.where(varies, df, 0)[::step, judged])
    prior_df[judged & (repeats < FEWEST_PEOPLE)] = 0
    signed = (values < 0).any(axis=0) & (values > 0).any(axis=0)
    within_log_sd = np.where(log_scale, np.sqrt(ratio(logs.squares.sum(axis=0), df.sum(axis=0))), np.nan)
    return Variation(within_sd, within_log_sd, np.where(signed, 2 * within_sd, 0), log_scale, prior_sd, prior_df)


def summarize(values: FloatArray, people: IntArray, variation: Variation) -> Summary:
    """Each person's mean, SD and rDif. rDif is withheld for one visit, and where the mean is near zero."""
    moments = group_moments(values, people)
    order = np.argsort(people, kind="stable")
    starts = np.searchsorted(people[order], np.arange(len(moments.n)))
    least, most = np.fmin.reduceat(values[order], starts), np.fmax.reduceat(values[order], starts)
    sound = (moments.n > 1) & (np.abs(moments.mean) > variation.near_zero) & ~((least < 0) & (most > 0))
    departure = np.maximum(most - moments.mean, moments.mean - least)
    rdif = 100 * ratio(departure, np.where(sound, np.abs(moments.mean), 0))
    return Summary(moments.mean, np.sqrt(moments.variance), rdif)


def group_rdif(means: FloatArray) -> FloatArray:
    """The rDif of people's ``means`` about the mean of them all. It is withheld for one person, and for mixed signs."""
    count, mean, _ = (moment[0] for moment in group_moments(means, np.zeros(len(means), dtype=int)))
    least, most = np.fmin.reduce(means), np.fmax.reduce(means)
    sound = (count > 1) & ~((least < 0) & (most > 0))
    return 100 * ratio(np.maximum(most - mean, mean - least), np.where(sound, np.abs(mean), 0))


def own_ranges(values: FloatArray, people: IntArray, variation: Variation, level: float) -> Ranges:
    """The prediction interval of each visit from the person's other visits, their variance shrunk to the cohort's."""
    scaled = _working_scale(values, variation.log_scale)
    count, mean, squares = (moment[people] for moment in group_moments(scaled, people))
    others = count - 1
    expected = mean - ratio(scaled - mean, others)
    own_squares = np.maximum(squares - (scaled - mean) * (scaled - expected), 0)
    df = variation.prior_df + others - 1
    variance = ratio(variation.prior_df * variation.prior_sd**2 + own_squares, df)
    margin = _t_quantile(others, variation.prior_df, (1 + level) / 2) * np.sqrt(variance * ratio(count, others))
    limits = np.array([expected, expected - margin, expected + margin])
    np.exp(limits, out=limits, where=variation.log_scale)
    return Ranges(limits[0], limits[1], limits[2], np.abs(scaled - expected) > margin)


def _working_scale(values: FloatArray, log_scale: BoolArray) -> FloatArray:
    return np.where(log_scale, np.log(np.where(values > 0, values, np.nan)), values)


def _t_quantile(others: FloatArray, prior_df: FloatArray, probability: float) -> FloatArray:
    """Student's quantile at ``prior_df + others - 1``, looked up, as it is slow and few of its arguments differ."""
    counts = np.arange(others.max(initial=0) + 1)[:, None]
    priors, column = np.unique(prior_df, return_inverse=True)
    table = stdtrit(np.where(counts > 0, priors + counts - 1, np.nan), probability)
    return table[np.maximum(others, 0).astype(int), column]


def _fit_prior(squares: FloatArray, df: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The scaled inverse chi-squared law of people's variances that makes their sums of squares likeliest."""
    total = df.sum(axis=0)
    variance = ratio(squares.sum(axis=0), total)
    fits = []
    for prior_df in _PRIOR_DFS:
        for _ in range(4):  # Newton steps on the log variance, from the last solution
            share = prior_df * variance / (prior_df * variance + squares)
            slope = (prior_df - (prior_df + df) * share).sum(axis=0)
            curvature = ((prior_df + df) * share * (1 - share)).sum(axis=0)
            variance = variance * np.exp(np.clip(ratio(slope, curvature), -1, 1))
        scale = prior_df * variance
        gammas = gammaln((prior_df + np.arange(df.max(initial=0) + 1)) / 2) - gammaln(prior_df / 2)
        terms = gammas[df.astype(int)] + (prior_df * np.log(scale) - (prior_df + df) * np.log(scale + squares)) / 2
        fits.append((terms.sum(axis=0), variance))
    likelihoods, variances = np.array(fits).transpose(1, 0, 2)
    best = likelihoods.argmax(axis=0)
    # The prior is itself an estimate, so it is never worth more visits than it rests on.
    return np.sqrt(variances[best, np.arange(len(best))]), ratio(total, 1 + total / np.take(_PRIOR_DFS, best))


def feature_reliability(store: Store, form: str) -> pd.DataFrame:
    """The ``features`` table, with one form of ICC and the typical person's rDif. No ICC is below -1."""
    return store.query(
        """
        SELECT features.*, n_subjects, k, rdif, from_reference, coalesce(scale, 'raw') AS scale,
               CASE WHEN icc < -1 THEN -1 ELSE icc END AS icc,
               CASE WHEN low < -1 THEN -1 ELSE low END AS low,
               CASE WHEN high < -1 THEN -1 ELSE high END AS high
        FROM features
        LEFT JOIN (FROM reliability WHERE form = ?) USING (feature)
        LEFT JOIN feature_variation USING (feature)
        ORDER BY features.rowid
        """,
        [form],
    )


def visit_values(store: Store, feature: str, subject_id: str | None = None) -> pd.DataFrame:
    """One feature's harmonized ``value`` at each compared visit, in order: of one person, or of all with repeats.

    A visit at which a two-part feature has no value is left out.
    """
    return store.query(
        """
        SELECT recording_id, visits.subject_id, session, visit, day, site_adjustment, harmonized AS value
        FROM repeat_visits AS visits
        JOIN recordings USING (recording_id)
        JOIN (FROM feature_values WHERE feature = $feature) USING (recording_id)
        JOIN features USING (feature)
        WHERE used AND NOT (two_part AND raw = 0) AND ($person IS NULL OR visits.subject_id = $person)
        ORDER BY visits.subject_id, visit
        """,
        {"feature": feature, "person": subject_id},
    )
