"""The scores to predict."""

import difflib

import pandas as pd

from analysis.core.cohort import Cohort
from analysis.core.identifiers import holds_identifiers_or_dates, name_words, names_identifier_or_date
from analysis.core.wording import some
from analysis.errors import SettingsError
from analysis.inputs.tables.columns import is_bookkeeping
from analysis.settings import Settings

_FEWEST_VALUES = 4  # with fewer, a column is more likely a code than a score
_CIRCUMSTANCES = {"age", "year", "month", "day", "hour", "visit", "session", "run", "site", "batch", "room", "order"}


def numeric_columns(attributes: pd.DataFrame) -> list[str]:
    """The columns of the participants tables that can be predicted."""
    return [str(name) for name in attributes.select_dtypes("number")]


def how_to_add_scores(cohort: Cohort, settings: Settings) -> str:
    """What to do for a first prediction. It names only columns that look like scores, and that enough people have."""
    included = cohort.attributes.iloc[cohort.included_rows()]
    people = cohort.recordings["subject_id"].iloc[cohort.included_rows()]
    likely = [
        name
        for name in numeric_columns(included)
        if _looks_like_a_score(name, included[name].dropna())
        and people[included[name].notna()].nunique() >= settings.attention.min_people
    ]
    setting = f'under [attention], scores = ["{likely[0] if likely else "accuracy"}"].'
    if likely:
        return f"No score to predict is named. For columns such as {some(likely)}, name them in the settings: {setting}"
    return (
        f"No score to predict is named. Put the scores of at least {settings.attention.min_people} people in numeric "
        f"columns of a table, pass it with --participants, and name them in the settings: {setting}"
    )


def _looks_like_a_score(name: str, cells: pd.Series) -> bool:
    if is_bookkeeping(name) or names_identifier_or_date(name) or _CIRCUMSTANCES & set(name_words(name)):
        return False
    counter = (cells % 1 == 0).all() and cells.is_unique and cells.max() - cells.min() == len(cells) - 1
    return cells.nunique() >= _FEWEST_VALUES and not (counter or holds_identifiers_or_dates(cells.to_numpy(float)))


def check_scores(attributes: pd.DataFrame, settings: Settings) -> None:
    """Refuse a named score that is no numeric column, before any recording is processed."""
    numeric = numeric_columns(attributes)
    for name in settings.attention.scores:
        if name in numeric:
            continue
        if name in attributes:
            cells = attributes[name].dropna()
            words = cells[pd.to_numeric(cells, errors="coerce").isna()]
            found = f'holds text, such as "{words.iloc[0]}"' if len(words) else "holds no numbers"
            raise SettingsError(
                f'[attention] scores: the column "{name}" {found}. Give numbers, and leave unknown cells empty.'
            )
        by_lower_case = {column.lower(): column for column in numeric}
        if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
            remedy = f'Did you mean "{by_lower_case[close[0]]}"?'
        elif numeric:
            remedy = f"The numeric columns are: {some(numeric, 20)}."
        else:
            remedy = "Pass a table that holds it with --participants."
        raise SettingsError(f'[attention] scores: no participants table has a numeric column "{name}". {remedy}')
