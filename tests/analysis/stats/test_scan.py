import numpy as np
import pytest

from eegcohort.stats.scan import (
    apply_scan,
    chance_curve,
    empirical_p,
    fit_scan,
    layout_of,
    neg_log_p,
    tail_curves,
    topomaps,
)
from eegcohort.stats.validation import change_z, fit_steps
from tests.cohorts import make_cohort
from tests.topomaps import KINDS, Population, planted


def fit(z, names, healthy=None):
    return fit_scan(z, make_cohort(z[:1], names).features, np.arange(len(z)), np.arange(healthy or len(z)))


def fired(found):
    return found.groupby("row")["p"].min() < 0.05


@pytest.fixture(scope="module")
def study():
    population = Population(np.random.default_rng(0))
    return population.names, *fit(population.draw(600), population.names), population.draw(600)


def test_one_healthy_person_in_twenty_is_unusual_in_the_reference_and_outside_it(study):
    names, scan, own, new = study
    assert fired(own).mean() == pytest.approx(0.05, abs=0.01)
    assert 0.03 <= fired(apply_scan(scan, new, names)).mean() <= 0.08


def test_a_regional_deviation_is_found_among_many_features_and_named(study):
    names, scan, _, new = study
    plant = planted(np.random.default_rng(1), names, 200)
    found = apply_scan(scan, new[:200] + 3 * plant, names)
    first = found[found["p"] < 0.05].sort_values("p").drop_duplicates("row")
    assert len(first) >= 160
    signs = plant[first["row"], [names.index(name) for name in first["feature"]]]
    assert (signs == np.where(first["above"], 1, -1)).mean() > 0.9


def test_a_verdict_depends_on_neither_the_other_rows_nor_the_order_of_features(study):
    names, scan, _, new = study
    new = np.where(np.random.default_rng(0).random(new[:20].shape) < 0.2, np.nan, new[:20])
    alone, together = apply_scan(scan, new[:1, ::-1], names[::-1]), apply_scan(scan, new, names)
    assert alone["p"].tolist() == pytest.approx(together.loc[together["row"] == 0, "p"].tolist())


def test_a_focal_contrast_is_the_t_of_generalised_least_squares(study):
    names, _, _, new = study
    topomap = next(topomaps(layout_of(make_cohort(new[:1], names).features)))
    values = topomap.at_electrodes(new[:, topomap.columns])
    covariance = topomap.covariance(values)
    root = np.linalg.cholesky(covariance)
    x, y = np.linalg.solve(root, topomap.regions[-1].astype(float)), np.linalg.solve(root, values[0])
    assert topomap.contrasts(values[:1], covariance)[0, -1] == pytest.approx(x @ y / np.linalg.norm(x))


@pytest.mark.parametrize("people", [9, 19, 60])
def test_a_few_scores_give_a_five_percent_test(people):
    scores = np.random.default_rng(0).gumbel(size=(1000, people + 50))
    rate = np.mean([empirical_p(row[people:], chance_curve(row[:people])) < 0.05 for row in scores])
    assert rate == pytest.approx(0.05, abs=0.012)


def test_a_small_references_own_values_are_as_surprising_as_newcomers():
    rng, people, own, new = np.random.default_rng(0), np.arange(410), [], []
    weights, which = (people < 10).astype(float), np.where(people < 10, people, -1)
    for _ in range(400):
        steps = rng.normal(size=(410, 1))
        z = change_z(steps, fit_steps(steps[:10], weights[:10]), people, weights)
        found = neg_log_p(np.abs(z[:, 0]), tail_curves(z[:10], people[:10], 0.4), which)
        own.append(found[:10])
        new.append(found[10:])
    assert (np.array(own) > np.quantile(new, 0.95)).mean() < 0.06


def test_features_without_a_place_are_judged_singly_and_together():
    z = np.random.default_rng(0).normal(size=(202, 40))
    z[200, 7], z[201] = 6, 1.9
    found = fit(z, None, 200)[1].set_index("row")
    assert found.loc[200, ["extent", "feature"]].tolist() == ["one feature", "f7"]
    assert found.loc[201, "extent"] == "many features"
    assert (found.loc[[200, 201], "p"] < 0.05).all()


def test_one_failed_fit_in_the_reference_hides_nobody():
    population = Population(np.random.default_rng(0), KINDS[:4], 0)
    z = population.draw(300)
    z[0, 3] = 7
    z[100:] += 3 * planted(population.rng, population.names, 200)
    assert fired(fit(z, population.names, 100)[1])[100:].mean() > 0.8
