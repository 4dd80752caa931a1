"""What the harmonization stage found, and one feature's mean by age and sex, for showing sites side by side."""

import numpy as np
import pandas as pd

from eegcohort.core.arrays import FloatArray
from eegcohort.stats.comparison import PRESENCE, with_parts
from eegcohort.stats.design import Design
from eegcohort.stats.regression import LinearModel
from eegcohort.stats.screening import usual_range
from eegcohort.store.reader import Store

SIGNIFICANT = 0.05

_TESTS = """
    SELECT feature, 'size' AS part, step, test, f, p, q, eta2, n, scale FROM site_effects
    UNION ALL SELECT feature, 'size', step, 'variance', f, p, q, NULL, n, scale FROM site_variances
    UNION ALL SELECT feature, 'presence', step, test, f, p, q, eta2, n, scale FROM site_presence
"""
_GRID = 80


def significant_counts(store: Store, part: str | None = None) -> pd.DataFrame:
    """By test (adjusted, one_way, variance): features ``tested``, and those significant ``before`` and ``after``.

    A feature counts once, for either of its parts or for the ``part`` named: size or presence.
    """
    return store.query(
        f"""
        SELECT test, count(DISTINCT feature) FILTER (step = 'before' AND q IS NOT NULL) AS tested,
            count(DISTINCT feature) FILTER (step = 'before' AND q < $level) AS before,
            count(DISTINCT feature) FILTER (step = 'after' AND q < $level) AS after
        FROM ({_TESTS}) WHERE part = coalesce($part, part) GROUP BY test
        """,
        {"level": SIGNIFICANT, "part": part},
    ).set_index("test")


def feature_tests(store: Store, feature: str) -> pd.DataFrame:
    """The tests of each part of one feature, before and after."""
    return store.query(f"FROM ({_TESTS}) WHERE feature = ?", [feature])


def effect_sizes(store: Store) -> pd.DataFrame:
    """The ``features`` table `with_parts`, with the adjusted η² ``before`` and ``after``, ``q_after`` and ``n``."""
    found = store.query(
        f"""
        SELECT feature, part = 'presence' AS of_presence, any_value(eta2) FILTER (step = 'before') AS before,
            any_value(eta2) FILTER (step = 'after') AS after, any_value(q) FILTER (step = 'after') AS q_after,
            any_value(n) FILTER (step = 'after') AS n, any_value(scale) AS scale
        FROM ({_TESTS}) WHERE test = 'adjusted' GROUP BY feature, part
        """
    )
    parts = with_parts(store.table("features"))
    return parts.assign(of_presence=parts["part"] == PRESENCE).merge(found, "left").drop(columns="of_presence")


def without_outliers(values: pd.Series) -> pd.Series:
    """``values`` with NaN for those that lie far out."""
    return values.where(values.between(*usual_range(values.to_numpy(float)[:, None])[:, 0]))


def age_and_sex_effect(people: pd.DataFrame, values: pd.Series) -> FloatArray:
    """How far each of ``people`` is expected to lie from the mean of ``values``, given their ``age`` and ``sex``."""
    columns = Design.fit(people[["age", "sex"]]).matrix(people)
    return columns @ _regression(columns, values)[1:]


def mean_by_age(age: pd.Series, values: pd.DataFrame) -> pd.DataFrame:
    """A curve for each column of ``values``, indexed by age."""
    known = age.dropna().to_frame("age")
    design = Design.fit(known)
    youngest, oldest = known["age"].quantile([0.005, 0.995])
    ages = np.linspace(youngest, oldest, _GRID)
    fits = np.column_stack([_regression(design.matrix(known), values.loc[known.index, name]) for name in values])
    curves = fits[0] + design.matrix(pd.DataFrame({"age": ages})) @ fits[1:]
    # A spline can do anything at ages that nobody has, so the line breaks there.
    curves[np.abs(ages[:, None] - known["age"].to_numpy()).min(axis=1) > (oldest - youngest) / 30] = np.nan
    return pd.DataFrame(curves, ages, values.columns)


def _regression(columns: FloatArray, values: pd.Series) -> FloatArray:
    """The intercept, then the slopes."""
    usual = without_outliers(values).to_numpy(float)
    seen = ~np.isnan(usual)
    return LinearModel(np.column_stack([np.ones(seen.sum()), columns[seen]])).coefficients(usual[seen])
