"""What the harmonization stage found."""

import pandas as pd

from analysis.stats.two_part import PRESENCE, with_parts
from analysis.store.reader import Store

SIGNIFICANT = 0.05

_TESTS = """
    SELECT feature, 'size' AS part, step, test, f, p, q, eta2, n, scale FROM site_effects
    UNION ALL SELECT feature, 'size', step, 'variance', f, p, q, NULL, n, scale FROM site_variances
    UNION ALL SELECT feature, 'presence', step, test, f, p, q, eta2, n, scale FROM site_presence
"""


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
