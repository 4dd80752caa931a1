"""Who is included: ages, and demographics by site and by group."""

from collections.abc import Mapping

import pandas as pd

from dashboard.charts.overview import ages_by_category
from dashboard.charts.theme import category_names
from dashboard.page import Page

_MOST_GROUPS = 6
_TITLES = {"site": "Site", "subject_group": "Group"}


def age_range(ages: pd.Series, dash: str = "–") -> str:
    """The youngest and the oldest, or one age where they are the same."""
    return dash.join(dict.fromkeys(f"{round(age, 1):g}" for age in (ages.min(), ages.max())))


def draw_ages(page: Page, people: pd.DataFrame) -> None:
    """The ages of ``people`` by site, or by group in a study of one site."""
    column, colours = next(iter(_categories(page).items()))
    aged, title = people[people["age"].notna()], _TITLES[column].lower()
    page.heading(f"Age by {title}", "filter")
    page.figure(ages_by_category(aged["age"], category_names(aged, column), colours), f"age-by-{title}")
    page.text("Each person counts once, at their first visit. A row is scaled to its peak; ▲ is its median.", "caption")


def draw_demographics(page: Page, people: pd.DataFrame) -> None:
    """A table by site and one by group, where the study has several."""
    for at, (column, colours) in enumerate(_categories(page).items()):
        page.heading(f"Demographics by {_TITLES[column].lower()}", "filter")
        table = _demographics(page.recordings, people, column, list(colours))
        page.table(table, "demographics-by-group" if at else "demographics")
    if people["age"].isna().all():
        page.text("No ages are known. Give an age column, in the table or with --participants.", "caption")


def _categories(page: Page) -> dict[str, Mapping[str, str]]:
    both = {"site": page.site_colours, "subject_group": page.group_colours}
    return {column: colours for column, colours in both.items() if len(colours) > 1} or {"site": page.site_colours}


def _demographics(recordings: pd.DataFrame, people: pd.DataFrame, column: str, order: list[str]) -> pd.DataFrame:
    groups = people["subject_group"].value_counts().index[: _MOST_GROUPS * (column == "site")]
    traits = {
        "Age unknown": people["age"].isna() & people["age"].notna().any(),
        "Female": people["sex"] == "F",
        "Male": people["sex"] == "M",
        "Sex unknown": people["sex"].isna() & people["sex"].notna().any(),
        **{f"Group: {group}": people["subject_group"] == group for group in groups},
    }

    def describe(of_people: pd.Series, of_recordings: pd.Series) -> pd.DataFrame:
        of_people = of_people.astype("category")
        ages = people["age"].groupby(of_people)
        ranges = {row: age_range(ends) for row, ends in ages.agg(["min", "max"]).dropna().iterrows()}
        columns = {"People": ages.size(), "Recordings": of_recordings.value_counts(), "Mean age": ages.mean().round(1)}
        columns |= {"SD of age": ages.std().round(1), "Age range": pd.Series(ranges, dtype="str")}
        # A site that sees only people's later visits has recordings, and nobody of its own.
        table = pd.DataFrame(columns).join(pd.DataFrame(traits).groupby(of_people).sum())
        return table.fillna({"People": 0}).set_axis(table.index.astype("str"))

    table = describe(category_names(people, column), category_names(recordings, column))
    table = table.loc[[name for name in order if name in table.index]]
    if len(table) > 1:
        whole = f"All {_TITLES[column].lower()}s"
        table = pd.concat([table, describe(*(pd.Series(whole, rows.index) for rows in (people, recordings)))])
    idle = [name for name in table.columns[2:] if (table[name].isna() | (table[name] == 0)).all()]
    return table.drop(columns=idle).reset_index(names=_TITLES[column])
