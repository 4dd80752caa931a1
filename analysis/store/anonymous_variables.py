"""Which of the lab's own variables go into an anonymous copy: only those that are named."""

from collections.abc import Collection

import numpy as np

from analysis.core.identifiers import name_words
from analysis.core.wording import some
from analysis.errors import SettingsError
from analysis.store.queries.variables import variable_matrix
from analysis.store.reader import Store

_TELLS_AGE = 0.9  # the rank correlation with age from which a variable would give a pooled age back


def named_variables(store: Store, asked: Collection[str]) -> list[str]:
    """The variables that are ``asked`` for, and the scores and covariates of the store's settings."""
    stored = store.table("variables", ["variable"])["variable"].tolist()
    if absent := [name for name in asked if name.casefold() not in map(str.casefold, stored)]:
        choice = f"Its variables are: {some(stored, 20)}." if stored else "It holds none."
        raise SettingsError(f'--keep-variable: {store.path.name} has no variable "{absent[0]}". {choice}')
    named = (*asked, *store.settings.attention.scores, *store.settings.harmonization.covariates)
    return [name for name in stored if name.casefold() in map(str.casefold, named)]


def telling_age(store: Store) -> list[str]:
    """The variables that follow age so closely that they would give a pooled one back."""
    numbers = variable_matrix(store).select_dtypes("number")
    ages = store.table("recordings", ["recording_id", "age"]).set_index("recording_id")["age"]
    with np.errstate(invalid="ignore", divide="ignore"):
        ranks = {name: column.rank().corr(ages.rank(), min_periods=2) for name, column in numbers.items()}
    return [name for name in numbers if "age" in name_words(name) or abs(ranks[name]) >= _TELLS_AGE]
