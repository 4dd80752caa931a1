import numpy as np
import pytest
from scipy import stats

from eegcohort.stats.validation import corrected_t_test, fifths, fold_scores


def test_the_corrected_t_is_the_paired_t_with_nadeau_and_bengios_factor():
    differences = np.random.default_rng(0).normal(0.3, 1, 100)
    t, p = corrected_t_test(differences, folds=5)
    assert t == pytest.approx(stats.ttest_1samp(differences, 0).statistic / np.sqrt(1 + 100 * 20 / 80))
    assert p == pytest.approx(2 * stats.t.sf(abs(t), 99))
    assert np.isnan(corrected_t_test(np.zeros(10), folds=5)).all()


def test_equally_good_models_are_seldom_told_apart_where_the_plain_test_often_does():
    rng, plain, corrected = np.random.default_rng(0), [], []
    folds = np.array([rng.permutation(100) % 5 for _ in range(10)])
    held = folds[:, None] == np.arange(5)[:, None]  # (repeats, folds, people)
    for _ in range(400):
        x = rng.normal(size=(2, 100))
        y = 0.5 * x.sum(axis=0) + rng.normal(size=100)
        errors = [((((~held @ (one * y)) / (~held @ one**2))[..., None] * one - y) ** 2 * held).sum(2) for one in x]
        differences = (errors[0] - errors[1]).ravel()
        plain.append(2 * stats.t.sf(abs(differences.mean() / stats.sem(differences)), 49) < 0.05)
        corrected.append(corrected_t_test(differences, 5)[1] < 0.05)
    assert np.mean(plain) > 0.4
    assert np.mean(corrected) < 0.08


def test_fold_scores_give_constant_predictions_an_r_of_zero():
    observed, folds = np.array([1.0, 2, 4, 1, 2, 4]), np.array([[0, 0, 0, 1, 1, 1]])
    scores = fold_scores(observed, np.array([[2, 4, 8, 2, 2, 2.0]]), folds)
    assert scores["r"] == pytest.approx([1, 0])
    assert scores["mse"] == pytest.approx([7, 5 / 3])


@pytest.mark.parametrize(
    ("score", "sizes"),
    [(range(20), (4, 4)), ([0] * 18 + [1] * 2, (2, 18)), ([0] * 2 + [1] * 18, (18, 2)), ([0] + [1] * 18 + [2], (1, 1))],
)
def test_nobody_is_in_both_fifths(score, sizes):
    top, bottom = fifths(np.array(score, dtype=float))
    assert (top.sum(), bottom.sum()) == sizes
    assert not (top & bottom).any()
