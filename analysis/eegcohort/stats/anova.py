"""Analyses of variance for many features: F tests, rank tests across groups, and intraclass correlations.

Values are (rows, features), and each feature uses the rows that it has.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, fdtri, ndtr

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_by_missing_pattern, group_moments, group_sums, median_of, ratio
from eegcohort.stats.comparison import SHARE, presence, sizes
from eegcohort.stats.design import indicators
from eegcohort.stats.multiplicity import benjamini_hochberg
from eegcohort.stats.regression import LinearModel
from eegcohort.stats.scales import LOG, RAW, SCORES, normal_scores, skew_kurtosis

FEWEST_PEOPLE = 3
_UPPER = 0.975
# Skewness and excess kurtosis count as normal up to this size, or this many of their standard errors.
_MOST_SKEW, _MOST_KURTOSIS, _MOST_ERRORS = 0.5, 0.7, 2.5
_LOG_LIKELIHOOD_GAIN = 2
FEWEST_EACH_WAY = 5  # people with a value and without, under which the F test of presence rejects too often


class Anova(NamedTuple):
    """One entry a feature; NaN where it is constant or has values in a single group."""

    f: FloatArray
    p: FloatArray
    eta2: FloatArray  # the groups' share of the variance that the covariates leave


def one_way(values: FloatArray, groups: IntArray) -> Anova:
    """Whether the groups' means differ."""
    count, mean, squares = group_moments(values, groups)
    total, present = count.sum(axis=0), (count > 0).sum(axis=0)
    grand = ratio(np.nansum(count * mean, axis=0), total)
    between = np.nansum(count * (mean - grand) ** 2, axis=0)
    return _f_test(between, present - 1, squares.sum(axis=0), total - present, total * grand**2)


def adjusted(values: FloatArray, groups: IntArray, covariates: FloatArray) -> tuple[Anova, Anova]:
    """Whether the groups differ once ``covariates`` (rows, terms) are allowed for: in mean, and in variance.

    The first is the F test of adding the groups to a regression on the covariates. The second is the Brown-Forsythe
    test on the full regression's residuals.
    """
    without, rank_without = LinearModel(np.column_stack([np.ones(len(values)), covariates])).residuals_with_gaps(values)
    full, rank = LinearModel(np.column_stack([indicators(groups), covariates])).residuals_with_gaps(values)
    size, left = np.nansum(values**2, axis=0), np.nansum(full**2, axis=0)
    explained = np.maximum(np.nansum(without**2, axis=0) - left, 0)
    means = _f_test(explained, rank - rank_without, left, (~np.isnan(values)).sum(axis=0) - rank, size)
    full[:, left <= ROUNDING**2 * size] = np.nan
    for group in np.unique(groups):
        own = full[groups == group]
        full[groups == group] = np.abs(own - median_of(own))
    return means, one_way(full, groups)


def _f_test(between: FloatArray, df: IntArray, within: FloatArray, df_within: IntArray, size: FloatArray) -> Anova:
    testable = (df > 0) & (df_within > 0) & (between + within > ROUNDING**2 * size)
    total = np.where(testable, between + within, np.nan)
    # Groups that differ and have no variance inside them give a huge F, not an infinite one.
    f = ratio(between, df) / ratio(np.maximum(within, np.finfo(float).eps * total), df_within)
    return Anova(f, fdtrc(df, df_within, f), between / total)


def kruskal_wallis(values: FloatArray, groups: IntArray) -> tuple[FloatArray, FloatArray]:
    """H, corrected for ties, and its p value for each feature of ``values`` (rows, features)."""
    ranks = _ranks(values)
    count = group_moments(ranks, groups).n
    h = (count.sum(axis=0) - 1) * one_way(ranks, groups).eta2
    return h, chdtrc((count > 0).sum(axis=0) - 1, h)


def dunn(values: FloatArray, groups: IntArray) -> FloatArray:
    """Two-sided, uncorrected p values (groups, groups) for one feature without gaps."""
    ranks = _ranks(values[:, None])
    count, mean, _ = group_moments(ranks, groups)
    z = ratio(np.abs(mean - mean.T), np.sqrt(ranks.var(ddof=1) * (1 / count + 1 / count.T)))
    # Where every value is tied, no pair differs.
    return 2 * ndtr(-np.nan_to_num(z))


def sidak(p: FloatArray) -> FloatArray:
    """A square table of pairs' p values, corrected for testing every pair."""
    return -np.expm1(len(p) * (len(p) - 1) / 2 * np.log1p(-np.minimum(p, 1 - np.finfo(float).eps)))


def _ranks(values: FloatArray) -> FloatArray:
    # Ranking gaps last keeps SciPy on its vectorised path.
    missing = np.isnan(values)
    return np.where(missing, np.nan, scipy.stats.rankdata(np.where(missing, np.inf, values), axis=0))


class _MeanSquares(NamedTuple):
    """Henderson's method III: each factor is adjusted for the other. A complete table gives the usual two-way ANOVA."""

    people: FloatArray
    sessions: FloatArray
    error: FloatArray
    df_people: FloatArray
    df_sessions: FloatArray
    df_error: FloatArray
    k: FloatArray  # the effective number of sessions a person
    n: FloatArray  # the effective number of people a session
    n_subjects: IntArray
    n_sessions: IntArray


def on_normal_scale(values: FloatArray, people: IntArray, sessions: IntArray) -> tuple[FloatArray, AnyArray]:
    """``values`` on a scale where they are near normal, as the ICC's interval needs, and the name of each scale."""
    size = np.maximum((group_moments(values, people).n > 0).sum(axis=0), 1)
    logs = np.log(np.where((values <= 0).any(axis=0), np.nan, values))
    plain, logged = (group_moments(scaled, sessions) for scaled in (values, logs))
    typical = np.exp(ratio(np.nansum(logs, axis=0), logged.n.sum(axis=0)))
    saving = ratio(plain.squares.sum(axis=0), logged.squares.sum(axis=0) * typical**2)
    on_log = saving > np.exp(2 * _LOG_LIKELIHOOD_GAIN / size)
    scaled = np.where(on_log, logs, values)
    skew, kurtosis = skew_kurtosis(scaled - np.where(on_log, logged.mean, plain.mean)[sessions])
    ranked = np.abs(skew) > np.maximum(_MOST_SKEW, _MOST_ERRORS * np.sqrt(6 / size))
    ranked |= kurtosis > np.maximum(_MOST_KURTOSIS, _MOST_ERRORS * np.sqrt(24 / size))
    scaled[:, ranked] = normal_scores(values[:, ranked])
    return scaled, np.select([ranked, on_log], [SCORES, LOG], RAW)


def intraclass(values: FloatArray, people: ArrayLike, sessions: ArrayLike) -> dict[str, pd.DataFrame]:
    """ICC(A,1), ICC(A,k), ICC(C,1) and ICC(C,k) of ``values`` (rows, features), after McGraw and Wong (1996).

    A is absolute agreement and C consistency, which forgives a shift shared by a session. 1 is the reliability of one
    visit and k that of a person's mean. Each table has a row a feature: ``icc``, its 95% interval ``low`` and ``high``,
    ``n_subjects``, ``n_sessions`` and ``k``. They are NaN for a constant feature, or under three people with repeats.
    An estimate or a bound below -1, which says no more than -1 does, is given as -1.
    """
    person, session = (np.unique(np.asarray(labels), return_inverse=True)[1] for labels in (people, sessions))
    if len(np.unique(person * (session.max() + 1) + session)) < len(person):
        raise ValueError("A person has two rows for one session; keep one of them.")
    squares = _mean_squares(values, person, session)
    sizes = {"n_subjects": squares.n_subjects, "n_sessions": squares.n_sessions, "k": squares.k}
    tables = {}
    for kind, single in {"A": _agreement(squares), "C": _consistency(squares)}.items():
        # The Spearman-Brown formula has a pole where a single visit's ICC is -1 / (k - 1).
        of_mean = squares.k * single / np.maximum(1 + (squares.k - 1) * single, ROUNDING)
        for unit, estimates in {"1": single, "k": of_mean}.items():
            icc, low, high = np.maximum(estimates, -1)
            tables[f"ICC({kind},{unit})"] = pd.DataFrame({"icc": icc, "low": low, "high": high, **sizes})
    return tables


def _mean_squares(values: FloatArray, person: IntArray, session: IntArray) -> _MeanSquares:
    by_person, by_session = group_moments(values, person), group_moments(values, session)
    total, within = by_person.n.sum(axis=0), by_person.squares.sum(axis=0)
    n_subjects, n_sessions = (by_person.n > 0).sum(axis=0), (by_session.n > 0).sum(axis=0)
    between_sessions, df_sessions = _session_squares(values - by_person.mean[person], person, session)
    between_people = by_session.squares.sum(axis=0) - (within - between_sessions)
    size = np.nansum(values**2, axis=0)
    usable = ((by_person.n > 1).sum(axis=0) >= FEWEST_PEOPLE) & (between_people + within > ROUNDING**2 * size)
    # Visits that repeat exactly give an ICC of 1, not a division by zero.
    floor = np.where(usable, 1e-14 * (between_people + within), np.nan)
    df_people, df_error = n_subjects + df_sessions - n_sessions, total - n_subjects - df_sessions
    return _MeanSquares(
        people=ratio(np.maximum(between_people, floor), df_people),
        sessions=ratio(between_sessions, df_sessions),
        error=ratio(np.maximum(within - between_sessions, floor), df_error),
        df_people=df_people,
        df_sessions=df_sessions,
        df_error=df_error,
        k=ratio(total - n_sessions, df_people),
        n=ratio(total - n_subjects, df_sessions),
        n_subjects=n_subjects,
        n_sessions=n_sessions,
    )


def _session_squares(centred: FloatArray, person: IntArray, session: IntArray) -> tuple[FloatArray, FloatArray]:
    """The sum of squares that sessions explain in values centred on each person's mean, and its degrees of freedom."""
    totals = group_sums(np.nan_to_num(centred), session)
    squares, df = np.zeros((2, centred.shape[1]))
    attended = np.zeros((person.max() + 1, session.max() + 1))
    for rows, features in group_by_missing_pattern(~np.isnan(centred)):
        attended[person, session] = rows
        shares = attended / np.maximum(attended.sum(axis=1, keepdims=True), 1)
        strengths, axes = np.linalg.eigh(np.diag(attended.sum(axis=0)) - attended.T @ shares)
        kept = strengths > 1e-8
        squares[features] = (1 / strengths[kept]) @ (axes[:, kept].T @ totals[:, features]) ** 2
        df[features] = kept.sum()
    return squares, df


def _agreement(squares: _MeanSquares) -> FloatArray:
    """The estimate, lower bound and upper bound, (3, features)."""
    people, sessions, error, k, n = squares.people, squares.sessions, squares.error, squares.k, squares.n

    def icc(between: FloatArray) -> FloatArray:
        return ratio(between - error, between + (k - 1) * error + k * (sessions - error) / n)

    estimate = icc(people)
    # Satterthwaite's degrees of freedom for the mix of session and error mean squares.
    a, b = k * estimate * sessions, (n * (1 - estimate) + k * estimate * (n - 1)) * error
    df = ratio((a + b) ** 2, ratio(a**2, squares.df_sessions) + ratio(b**2, squares.df_error))
    low, high = people / fdtri(squares.df_people, df, _UPPER), people * fdtri(df, squares.df_people, _UPPER)
    return np.array([estimate, icc(low), icc(high)])


def _consistency(squares: _MeanSquares) -> FloatArray:
    """The estimate, lower bound and upper bound, (3, features)."""
    f, df, df_error = squares.people / squares.error, squares.df_people, squares.df_error
    limits = np.array([f, f / fdtri(df, df_error, _UPPER), f * fdtri(df_error, df, _UPPER)])
    return ratio(limits - 1, limits + squares.k - 1)


def size_tests(
    raw: FloatArray, harmonized: FloatArray, two_part: BoolArray, sites: IntArray, design: FloatArray, rescale: bool
) -> pd.DataFrame:
    """F tests of the sites' means and variances before and after harmonization, without two-part features' zeros.

    Parameters
    ----------
    raw, harmonized : arrays of shape (people, features)
    two_part : array of shape (features,)
    sites : array of shape (people,)
        Numbered from 0.
    design : array of shape (people, terms)
        The protected covariates.
    rescale : bool
        Whether to test both steps on the scale on which the harmonized values are near normal within sites.

    Returns
    -------
    DataFrame
        A row for each ``column``, ``step`` and ``test``.
    """
    before, after = (np.where(np.isinf(own), np.nan, sizes(own, raw, two_part)) for own in (raw, harmonized))
    scales = np.full(raw.shape[1], RAW, dtype=object)
    if rescale:
        scales[:] = on_normal_scale(after, np.arange(len(after)), sites)[1]
        scales[(scales == LOG) & (before <= 0).any(axis=0)] = SCORES
        for values in (before, after):
            values[:, scales == LOG] = np.log(values[:, scales == LOG])
            values[:, scales == SCORES] = normal_scores(values[:, scales == SCORES])
    return pd.concat([_tests(before, "before", scales, sites, design), _tests(after, "after", scales, sites, design)])


def presence_tests(raw: FloatArray, harmonized: FloatArray, sites: IntArray, design: FloatArray) -> pd.DataFrame:
    """Like `size_tests`, for the means of whether two-part features have a value, with the people ``n_present``."""
    parts = []
    for step, values in (("before", raw), ("after", harmonized)):
        present = presence(values, raw)
        rows = _tests(present, step, np.full(raw.shape[1], SHARE), sites, design).query("test != 'variance'")
        rows = rows.assign(n_present=(present == 1).sum(axis=0)[rows["column"]])
        rare = np.minimum(rows["n_present"], rows["n"] - rows["n_present"]) < FEWEST_EACH_WAY
        parts.append(rows.assign(f=rows["f"].mask(rare), p=rows["p"].mask(rare)))
    return pd.concat(parts)


def named(tests: pd.DataFrame, features: AnyArray) -> pd.DataFrame:
    """The rows of either, with the ``feature`` in place of its column."""
    return tests.assign(feature=features[tests["column"]]).drop(columns="column")


def with_q(tests: list[pd.DataFrame]) -> pd.DataFrame:
    """The `named` rows of all blocks of features, with the Benjamini-Hochberg ``q`` of each step and test."""
    groups = pd.concat(tests, ignore_index=True).groupby(["step", "test"], sort=False)
    return pd.concat([rows.assign(q=benjamini_hochberg(rows["p"])) for _, rows in groups], ignore_index=True)


def _tests(values: FloatArray, step: str, scales: AnyArray, sites: IntArray, design: FloatArray) -> pd.DataFrame:
    found = {"one_way": one_way(values, sites)}
    found["adjusted"], found["variance"] = adjusted(values, sites, design)
    about = {"column": np.arange(values.shape[1]), "step": step, "n": (~np.isnan(values)).sum(axis=0), "scale": scales}
    tables = [pd.DataFrame({**about, "test": test, **result._asdict()}) for test, result in found.items()]
    return pd.concat(tables, ignore_index=True)
