"""Overview: what to know first, who is in the cohort, how they got there, and which stages ran."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.arrays import looked_up
from eegcohort.core.notes import count
from eegcohort.core.study_design import first_visits
from eegcohort.selection import CohortFilter
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import ACCENT, CONTRAST, INK, MUTED, category_names, site_names, unchecked_figure

_MOST_WARNINGS = 3
_MOST_GROUPS_NAMED = 4
_MOST_GROUPS = 6
_TITLES = {"site": "Site", "subject_group": "Group"}
_BIN_WIDTHS = (0.25, 0.5, 1, 2, 5, 10)
_FLOW_COLOURS = {"total": MUTED, "loss": CONTRAST, "kept": ACCENT}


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
        page.state("Filter", "None, whole store")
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
    page.state("Filter", "None, whole store")
    stages = page.store.table("build_stages")
    table = pd.DataFrame({"Stage": _stage_names(stages["stage"]), "Result": stages["status"].str.capitalize()})
    table["Result"] = table["Result"].mask(stages["reused"].fillna(False) & stages["reason"].isna(), "Done earlier")
    table["Seconds"] = stages["seconds"].round(1).where(stages["status"] == "done")
    if stages["reason"].notna().any():
        table["Why not, and what to supply"] = stages["reason"]
    page.table(table, "stages")


def draw_flow(page: Page, found: pd.DataFrame, passed_over: pd.DataFrame) -> None:
    """How many were lost at each step."""
    page.heading("From found to included", "filter")
    reference = found.loc[(found["status"] == "included") & found["in_reference"], "subject_id"].nunique()
    # A file that was passed over has no site or age, so it counts only without a filter.
    steps = _flow(found, reference, len(passed_over) * (page.scene.filter == CohortFilter()))
    page.figure(inclusion_flow(steps), "inclusion-flow")
    page.text(_flow_note(found, reference), "caption")


def draw_left_out(page: Page, excluded: pd.DataFrame, passed_over: pd.DataFrame) -> None:
    """Each excluded recording and each file passed over, with its reason."""
    if not excluded.empty:
        page.heading(f"Excluded recordings ({len(excluded):,})", "filter")
        reasons = excluded["reason"].fillna(excluded["reason_kind"])
        rows = pd.DataFrame({"Recording": excluded["recording_id"], "Site": excluded["site"], "Reason": reasons})
        page.table(rows.set_axis(excluded["recording_id"]), "excluded-recordings", opens="quality")
    if not passed_over.empty:
        page.heading(f"Files passed over ({len(passed_over):,})")
        page.table(passed_over.rename(columns={"source": "File", "reason": "Reason"}), "passed-over")


def _flow_note(found: pd.DataFrame, reference: int) -> str:
    """The terms of the flow that a newcomer meets here first."""
    reasons = set(found["reason_kind"].dropna())
    terms = {
        f"Norms and models are fitted to the reference, which holds {reference:,} of these people.": reference > 0,
        "A Bad verdict means high amplitudes, many bad channels or much rejected time.": "Bad verdict" in reasons,
        "A high PaLOSi (parallel log spectra index) is a sign of too much cleaning.": "high PaLOSi" in reasons,
    }
    return " ".join(sentence for sentence, applies in terms.items() if applies)


def _flow(found: pd.DataFrame, reference: int, passed_over: int) -> pd.DataFrame:
    steps = []
    if passed_over:
        steps += [("Found", len(found) + passed_over, "total"), ("Files passed over", passed_over, "loss")]
    steps.append(("Recordings" if passed_over else "Recordings found", len(found), "total"))
    is_included = found["status"] == "included"
    reasons = found.loc[~is_included, "reason_kind"].astype("str").fillna("another reason").value_counts()
    steps += [(f"Excluded: {reason}", n, "loss") for reason, n in reasons.items()]
    steps.append(("Included", is_included.sum(), "kept"))
    if 0 < reference < is_included.sum():
        steps.append(("In the reference, one per person", reference, "kept"))
    return pd.DataFrame(steps, columns=["step", "n", "kind"])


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


def ages_by_category(ages: pd.Series, categories: pd.Series, colours: Mapping[str, str]) -> go.Figure:
    """A histogram of known ages for each site or group, scaled to its own peak, with the median marked."""
    by_name = dict(list(ages.groupby(categories)))
    most_bins = np.clip(2 * np.sqrt(len(ages)), 12, 50)
    width = next((width for width in _BIN_WIDTHS if np.ptp(ages) / width <= most_bins), _BIN_WIDTHS[-1])
    names = [name for name in reversed(list(colours)) if name in by_name]
    traces: list[go.Bar | go.Scatter] = []
    for row, name in enumerate(names):
        bins, counts = np.unique(by_name[name] // width, return_counts=True)
        traces.append(
            go.Bar(
                _validate=False,  # checking every property would take most of the figure's time
                x=(bins + 0.5) * width,
                y=0.78 * counts / counts.max(),
                base=row,
                width=0.92 * width,
                name=name,
                marker={"color": colours[name]},
                customdata=np.column_stack([counts, bins * width, (bins + 1) * width]),
                hovertemplate="%{fullData.name}: %{customdata[0]} aged %{customdata[1]} to under %{customdata[2]}"
                "<extra></extra>",
            )
        )
    traces.append(
        go.Scatter(
            x=[by_name[name].median() for name in names],
            y=np.arange(len(names)) - 0.04,
            mode="markers",
            marker={"symbol": "triangle-up", "size": 9, "color": INK},
            hovertemplate="Median %{x:.1f} years<extra></extra>",
        )
    )
    labels = [
        f"{textwrap.shorten(name, 32, placeholder='…') if ' ' in name else name[:32]} ({len(by_name[name]):,})"
        for name in names
    ]
    layout = {
        "barmode": "overlay",
        "showlegend": False,
        "height": int(np.clip(60 + 44 * len(names), 220, max(400, 24 * len(names)))),
        "xaxis": {"title": {"text": "Age (years)"}},
        "yaxis": {"tickvals": np.arange(len(names)) + 0.3, "ticktext": labels, "showgrid": False, "zeroline": False},
    }
    return unchecked_figure(traces, layout)


def inclusion_flow(steps: pd.DataFrame) -> go.Figure:
    """Counts from what was found to what was kept. ``steps`` has ``step``, ``n`` and ``kind``: total, loss or kept.

    A loss hangs from the end of the count above it.
    """
    bases, left = [], 0
    for step in steps.itertuples():
        left = left - step.n if step.kind == "loss" else step.n
        bases.append(left if step.kind == "loss" else 0)
    bar = go.Bar(
        orientation="h",
        y=np.arange(len(steps)),
        x=steps["n"].to_numpy(),
        base=bases,
        marker={"color": steps["kind"].map(_FLOW_COLOURS).tolist()},
        text=[f"{('−' if step.kind == 'loss' else '')}{step.n:,}" for step in steps.itertuples()],
        textposition="outside",
        cliponaxis=False,
        hoverinfo="skip",
    )
    labels = [textwrap.fill(step, 34) for step in steps["step"]]
    layout = {
        "height": 30 + 36 * len(steps),
        "xaxis": {"visible": False, "range": [0, 1.12 * max(steps["n"].max(), 1)], "fixedrange": True},
        "yaxis": {
            "tickvals": np.arange(len(steps)),
            "ticktext": labels,
            "autorange": "reversed",
            "showgrid": False,
            "zeroline": False,
            "ticklabelstandoff": 8,
        },
        "bargap": 0.3,
    }
    return go.Figure([bar], layout)
