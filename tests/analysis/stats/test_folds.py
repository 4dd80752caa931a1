import numpy as np

from eegcohort.stats.validation import person_folds, splits

PEOPLE = np.array([f"p{index % 23}" for index in range(60)])


def test_a_person_stays_in_one_fold_and_folds_are_even():
    folds = person_folds(PEOPLE, 5, seed=0)
    for train, test in splits(folds):
        assert not set(PEOPLE[train]) & set(PEOPLE[test])
        assert len(set(PEOPLE[test])) in (4, 5)
        assert len(train) + len(test) == len(PEOPLE)


def test_folds_follow_the_seed_and_the_repeat_but_not_row_order():
    folds = person_folds(PEOPLE, 5, seed=0)
    assert np.array_equal(person_folds(PEOPLE[::-1], 5, seed=0), folds[::-1])
    assert not np.array_equal(person_folds(PEOPLE, 5, seed=1), folds)
    assert not np.array_equal(person_folds(PEOPLE, 5, seed=0, repeat=1), folds)
