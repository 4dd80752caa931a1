import numpy as np
import pandas as pd
import pytest

from eegcohort.stats.design import Design, separable_columns, site_standard_error


def sites_aged(*ranges):
    rng = np.random.default_rng(0)
    ages = pd.DataFrame({"age": np.concatenate([rng.uniform(*limits, 100) for limits in ranges])})
    return ages, np.repeat(np.arange(len(ranges)), 100)


def test_the_standard_error_is_what_slopes_add_to_site_terms_on_noise():
    ages, sites = sites_aged((6, 15), (20, 30), (60, 80))
    design, members = Design.fit(ages).matrix(ages), np.eye(3)[sites]
    noise = np.random.default_rng(1).normal(size=(300, 4000))
    terms = np.linalg.lstsq(np.hstack([members, design]), noise)[0][:3]
    added = terms - members.T @ noise / 100
    assert site_standard_error(design, sites) == pytest.approx(added.std(), rel=0.03)


def test_the_spline_loses_knots_only_where_the_sites_ages_lie_apart():
    assert len(Design.across_sites(*sites_aged((6, 40), (18, 80))).knots) == 6
    assert len(Design.across_sites(*sites_aged((18, 28), (55, 80))).knots) == 3


def test_a_copied_column_and_one_that_names_the_site_are_not_separable():
    ages, sites = sites_aged((6, 40), (18, 80))
    design = np.column_stack([sites, ages, 2 * ages, np.log(ages)])
    assert separable_columns(design, sites).tolist() == [1, 3]


def test_numbered_categories_are_categories_however_they_are_written_and_unknown_is_midway():
    design = Design.fit(pd.DataFrame({"device": np.resize([1, 2, 7], 30)}))
    rows = design.matrix(pd.DataFrame({"device": [1.0, 2.0, 7.0, np.nan]}))
    assert design.kind.tolist() == ["category", "category"]
    np.testing.assert_allclose(rows[:3], design.matrix(pd.DataFrame({"device": ["1", "2", "7"]})))
    np.testing.assert_allclose(rows[3], rows[:3].mean(axis=0), atol=1e-12)
