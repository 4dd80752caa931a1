"""What to know first, who is in the cohort, how they got there, and which stages ran."""

import pandas as pd

from analysis.core.lookup import looked_up
from analysis.core.visits import first_visits
from analysis.core.wording import count
from dashboard.charts.theme import category_names, site_names
from dashboard.page import Page, PageTab
from dashboard.views.overview.flow import draw_flow, draw_left_out
from dashboard.views.overview.people import age_range, draw_ages, draw_demographics

_MOST_WARNINGS = 3
_MOST_GROUPS_NAMED = 4


def draw(page: Page) -> None:
    people = first_visits(page.recordings)
    found = page.scene.filter.apply(page.everyone, with_excluded=True)
    notes, passed_over = page.store.table("notes"), page.store.table("passed_over")
    serious = notes["is_warning"].fillna(False).astype(bool)
    if not people.empty:
        page.finding(_finding(page, people, found))
    _draw_warnings(page, notes.loc[serious, "note"].tolist())
    if not people.empty:
        page.metrics(_headlines(page.recordings, people))
    if people["age"].notna().any():
        left, right = page.columns(2)
        draw_flow(left, found, passed_over)
        draw_ages(right, people)
    elif not found.empty:
        draw_flow(page, found, passed_over)
    if len(others := notes[~serious]):
        rows = pd.DataFrame({"Stage": _stage_names(others["stage"]), "Note": others["note"]})
        page.fold(f"Notes from the build ({len(others):,})").table(rows, "build-notes")
    excluded = found[found["status"] == "excluded"]
    left_out = len(excluded) + len(passed_over)
    page.tabs(
        PageTab("people", "People", lambda area: draw_demographics(area, people)) if len(people) else None,
        PageTab("left-out", f"Left out ({left_out:,})", lambda area: draw_left_out(area, excluded, passed_over))
        if left_out
        else None,
        PageTab("stages", "Stages", _draw_stages),
    )
    page.live(lambda area: area.fold("Methods, as a paragraph for a paper").text(area.scene.study.methods))


def _draw_warnings(page: Page, warnings: list[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        page.text(warning, "warning")
    if more := warnings[_MOST_WARNINGS:]:
        fold = page.fold(count(len(more), "more warning"))
        for warning in more:
            fold.text(warning, "warning")


def _finding(page: Page, people: pd.DataFrame, found: pd.DataFrame) -> str:
    aged = f" aged {age_range(people['age'], ' to ')}" if people["age"].notna().any() else ""
    sites = count(site_names(page.recordings).nunique(), "site")
    sizes = category_names(people).value_counts()
    named = ", ".join(f"{sizes[group]:,} {group}" for group in page.group_colours if group in sizes)
    groups = f" ({named})" if 1 < len(sizes) <= _MOST_GROUPS_NAMED else ""
    included = (found["status"] == "included").sum()
    kept = (
        "no recording is excluded"
        if included == len(found)
        else f"{included:,} of {len(found):,} recordings are included"
    )
    return f"{count(len(people), 'person', 'people')}{groups}{aged} from {sites}; {kept}."


def _headlines(recordings: pd.DataFrame, people: pd.DataFrame) -> dict[str, str]:
    values = {"People": f"{len(people):,}", "Recordings": f"{len(recordings):,}"}
    if people["age"].notna().any():
        values["Median age"] = f"{people['age'].median():.1f} years"
    if people["sex"].notna().any():
        values["Female" if people["sex"].notna().all() else "Female, of known sex"] = (
            f"{(people['sex'].dropna() == 'F').mean():.0%}"
        )
    later = recordings[["subject_id", "visit"]].drop(people.index)
    first = looked_up(later["subject_id"], people.set_index("subject_id")["visit"])
    repeated = later.loc[later["visit"] > first, "subject_id"].nunique()
    return values | ({"People with repeat visits": f"{repeated:,}"} if repeated else {})


def _stage_names(stages: pd.Series) -> pd.Series:
    return stages.str.replace("_", " ").str.capitalize()


def _draw_stages(page: Page) -> None:
    stages = page.store.table("build_stages")
    table = pd.DataFrame({"Stage": _stage_names(stages["stage"]), "Result": stages["status"].str.capitalize()})
    table["Result"] = table["Result"].mask(stages["reused"].fillna(False) & stages["reason"].isna(), "Done earlier")
    table["Seconds"] = stages["seconds"].round(1).where(stages["status"] == "done")
    if stages["reason"].notna().any():
        table["Why not, and what to supply"] = stages["reason"]
    page.table(table, "stages")
