"""Which person a page shows, their verdict by family of measures in words, and the figures of one person."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.catalog import measure_label
from eegcohort.core.conditions import spoken
from eegcohort.core.notes import count, format_p
from eegcohort.norms.queries import is_reliable, published_name
from eegcohort.selection import RESERVED_KEYS
from eegcohort.stats.multiplicity import EXTREME_Z, usual_most
from eegcohort.stats.scan import ALPHA, FEATURE, FOCAL, MANY, WHOLE
from eegcohort.store.queries import SpectrumKind
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.scene import opened_person
from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    CONTRAST,
    INK,
    MUTED,
    PAPER,
    Spec,
    dots,
    rows_layout,
    translucent,
    unchecked_figure,
    upright,
)
from eegcohort_dashboard.widgets.curves import POWER_TITLES, spectrum_axes, spectrum_band

_SEXES = {"F": "Female", "M": "Male"}
LEAST_P = 0.01
_FAMILIES = {
    "aperiodic": "aperiodic part",
    "periodic": "spectral peak",
    "ratio": "band ratios",
    "relative": "relative power",
    "nonlinear": "nonlinear measures",
    "other": "other features",
}
_MOST_NAMED = 3

_CENTILE_TICKS = {
    -3.09: "0.1",
    -2.326: "1",
    -1.645: "5",
    -0.674: "25",
    0: "50",
    0.674: "75",
    1.645: "95",
    2.326: "99",
    3.09: "99.9",
}
_BANDS = ((1.96, 0.07), (1.645, 0.11), (0.674, 0.17))


@dataclass(frozen=True)
class Person:
    """A person's recordings in order, each with a ``name`` for its visit. One of them is ``shown``."""

    visits: pd.DataFrame

    @property
    def recording(self) -> pd.Series:
        """The recording that is shown."""
        return self.visits[self.visits["shown"]].iloc[0]

    @property
    def recording_id(self) -> str:
        """Its ID."""
        return str(self.recording["recording_id"])

    def marked(self, title: str) -> str:
        """``title``, with a warning where the site's effect is still in the values."""
        return f"{title}, unadjusted" if self.recording["site_adjustment"] == "unadjusted" else title


def choose_person(page: Page) -> Person | None:
    """The controls for the `opened_person`. The filter limits only the search."""
    everyone, wanted, opened = page.everyone, page.parameter("recording"), opened_person(page.scene)
    if wanted is not None and not (everyone["recording_id"] == wanted).any():
        page.stale(f"There is no recording “{wanted}” here.")
    people = [*page.recordings["subject_id"].tolist(), *([opened.subject_id] if opened else [])]
    left, right = page.columns(2)
    left.search("subject", "Person", {name: name for name in people}, opened.subject_id if opened else None)
    shown = opened.recording_id if opened else None
    visits = everyone[everyone["subject_id"] == (opened and opened.subject_id)]
    visits = visits.sort_values("visit", kind="stable").reset_index(drop=True)
    visits["name"] = _visit_names(visits)
    if len(visits) > 1:
        labels = visits["name"].where(visits["status"] == "included", visits["name"] + " (excluded)")
        right.choose("recording", "Visit", dict(zip(visits["recording_id"], labels, strict=True)), shown)
    page.scene.settle("recording", shown)
    if wanted not in (None, shown):
        # A search for somebody else leaves the last person's recording in the link, which is no fault of the link.
        page.scene.rejected["recording"] = ""
    return Person(visits.assign(shown=visits["recording_id"] == shown)) if shown else None


def absence(page: Page) -> str | None:
    """A sentence for a person who has only the other condition. Their tab and feature apply again there."""
    if (opened := opened_person(page.scene)) is None or opened.recording_id:
        return None
    page.scene.waiting |= page.scene.link.parameters.keys() - set(RESERVED_KEYS)
    return f"{opened.subject_id} has no recording with {spoken(page.store.condition)}."


def _visit_names(visits: pd.DataFrame) -> pd.Series:
    names = visits["session"].astype("str").fillna("Visit " + visits["visit"].astype("str"))
    return names.where(~names.duplicated(keep=False), visits["recording_id"]).fillna(visits["recording_id"])


def draw_identity(page: Page, person: Person) -> None:
    """Demographics and quality."""
    recording = person.recording
    verdict = page.store.table("verdicts", ["outlier"], recording_id=person.recording_id)
    facts = {
        "Age": None if pd.isna(recording["age"]) else f"{round(recording['age'], 1):g} years",
        "Sex": _SEXES.get(recording["sex"]),
        "Site": recording["site"],
        "Group": recording["subject_group"],
        "Amplitude quality": recording["verdict"],
    }
    page.metrics({name: str(value) for name, value in facts.items() if pd.notna(value)})
    if recording["status"] != "included":
        reason = next(iter(recording[["reason", "reason_kind"]].dropna()), "")
        page.text(f"This recording is excluded from every fit, so read it with care. {reason}".strip(), "warning")
    if pd.notna(recording["looks_swapped"]) and recording["looks_swapped"]:
        page.text(
            "Eyes closed and eyes open look swapped at this visit: posterior alpha is at least twice as strong with "
            "eyes open. Check the labels before reading this page; drowsiness can do the same.",
            "warning",
        )
    if verdict["outlier"].eq(True).any():
        page.text("Its spectrum is an outlier in its age group.", "info")
    if pd.isna(recording["age"]) and page.store.table("norm_fits", ["age_low"])["age_low"].notna().any():
        page.text("Without an age there are no centiles. Supply one in a participants table.", "info")
    if not (page.recordings["recording_id"] == person.recording_id).any():
        page.text("The cohort filter leaves this recording out. It is shown because the link asks for it.", "info")
    if published_name(page.store):
        page.link("See this recording's qEEG maps", "qeeg", recording=person.recording_id)
    if len(verdict):
        page.link("Inspect this recording's quality", "quality", recording=person.recording_id)


def draw_notes(page: Page, person: Person) -> None:
    """Where the recording came from, and what the build had to say about it."""
    notes = page.store.table("recording_notes", ["note"], recording_id=person.recording_id)["note"]
    fold = page.fold(f"Source and notes ({len(notes)})" if len(notes) else "Source")
    # A file's path may hold a name, so it stays out of reports.
    source = person.recording["source"] if page.navigable else None
    date = "" if pd.isna(day := person.recording["date"]) else f" of {day:%Y-%m-%d}"
    fold.text(f"Recording {person.recording_id}{date}{f', from {source}' if pd.notna(source) else ''}.")
    for note in notes:
        fold.text(note)


class Verdict(NamedTuple):
    """A recording's `described_values`, and its `described` deviations: none where the norms have no search."""

    values: pd.DataFrame
    families: pd.DataFrame

    @classmethod
    def of(cls, page: Page, person: Person, values: pd.DataFrame) -> Self:
        """That of the recording shown."""
        return cls(values, described(page.store.table("deviations", recording_id=person.recording_id), values))

    @property
    def unusual(self) -> pd.DataFrame:
        """The families that lie beyond chance, reliable ones first."""
        return self.families[self.families["p"] < ALPHA]

    @property
    def counts(self) -> tuple[int, int]:
        """How many features are extreme, and how many have a z."""
        return int((self.values["z"].abs() > EXTREME_Z).sum()), int(self.values["z"].notna().sum())


def verdict_finding(page: Page, person: Person, verdict: Verdict) -> str:
    """The verdict in a sentence. Without a search it rests on the count of extreme features."""
    name, (extreme, judged) = person.recording["subject_id"], verdict.counts
    if not judged:
        measured = verdict.values["harmonized"].notna().sum()
        if measured:
            return f"{name} has {count(measured, 'measured feature')}, but no centiles."
        return f"{name} has no features here."
    name = person.marked(name if person.recording["status"] == "included" else f"{name} (excluded)")
    if verdict.families.empty:
        verb = "is" if extreme == 1 else "are"
        start = f"{name}: {extreme:,} of {judged:,} features {verb} outside the 2.5th to 97.5th centile"
        if (chance := page.store.table("norm_extremes")).empty:
            return f"{start}. How many a healthy person has is not known for these norms."
        most = usual_most(chance, judged)
        against = "more than chance usually gives" if extreme > most else "within what chance gives"
        return f"{start}, {against} (up to {most:,})."
    notes = page.store.table(
        "recording_notes", ["note"], recording_id=person.recording["recording_id"], stage="acquisition"
    )
    withheld = " ".join(notes["note"])
    if verdict.unusual.empty:
        least = p_text(verdict.families["p"].min())
        return f"{name}: no family of measures departs from the reference beyond chance ({least}). {withheld}".strip()
    first = verdict.unusual.iloc[0]
    return (
        f"{name}: unusual in {family_names(verdict.unusual, len(verdict.families))}. {first['words']} "
        f"({first['z_text']}, {p_text(first['p'])}). {withheld}"
    ).strip()


def draw_verdict(page: Page, person: Person, verdict: Verdict) -> None:
    """Each family's corrected p, and what the reference allows for."""
    page.heading("Verdict by family of measures")
    page.figure(family_chances(verdict.families, ALPHA), "subject-families")
    fits = page.store.table("norm_fits", ["n", "age_free"], reason=None)
    ageless = " The reference has no ages, so people are placed among it without an age term."
    few = " With so few, only a large deviation shows."
    page.text(
        f"One healthy person in 20 has a family beyond the line. The reference is {fits['n'].max():,} people."
        + few * bool(fits["n"].max() < 40)
        + ageless * bool(fits["age_free"].eq(True).any()),
        "caption",
    )


def p_cell(p: float) -> str:
    """A p for a table. One just under 0.05 does not round up to it."""
    return format_p(p, "", LEAST_P)


def p_text(p: float) -> str:
    """A p for a sentence."""
    return format_p(p, least=LEAST_P).replace(" ", "\N{NO-BREAK SPACE}")


def described(found: pd.DataFrame, features: pd.DataFrame, change: bool = False) -> pd.DataFrame:
    """``found`` with each family's ``name``, its ``words``, and the ``icc`` that ``features`` gives.

    Unusual families come first, and among them those whose deviation is in a reliable measure.
    """
    rows = found.merge(features[["feature", "measure", "band", "label", "channel_b", "icc"]], on="feature")
    rows["name"] = rows["family"].replace(_FAMILIES)
    rows["words"] = [_words(row, change) for row in rows.itertuples()]
    rows["z_text"] = [_z_text(row.z, row.extent) for row in rows.itertuples()]
    usual = rows["p"] >= ALPHA
    keys = pd.DataFrame(
        {"usual": usual, "unreliable": ~usual & ~is_reliable(rows), "p": rows["p"], "z": -rows["z"].abs()}
    )
    return rows.loc[keys.sort_values(list(keys), kind="stable").index]


def family_names(families: pd.DataFrame, total: int) -> str:
    """The names of a few `described` families, or the number of more."""
    if len(families) > _MOST_NAMED:
        return f"{len(families)} of {total} families of measures"
    *most, last = families["name"]
    return f"{', '.join(most)} and {last}" if most else last


def family_table(families: pd.DataFrame, title: str) -> pd.DataFrame:
    """`described` rows as a table, with their words under ``title``."""
    columns = {
        "Family": families["name"].str.capitalize(),
        "Corrected p": families["p"].map(p_cell),
        title: families["words"],
        "z": families["z"].round(1),
        "Reliability (ICC)": families["icc"].round(2),
    }
    return pd.DataFrame(columns).dropna(axis="columns", how="all")


def _z_text(z: float, extent: str) -> str:
    name = {FEATURE: "z", MANY: "root mean square z"}.get(extent, "mean z")
    return f"{name} = {z:{'' if extent == MANY else '+z'}.1f}".replace("-", "−").replace(" ", "\N{NO-BREAK SPACE}")


def _words(row: Any, change: bool) -> str:
    if row.extent == MANY and row.p >= ALPHA:
        return f"Its features taken together, and most of all {row.label}"
    if row.extent == MANY:
        return f"Many features {'moved' if change else 'lie far from the norm'}, most of all {row.label}"
    way = (("is low", "is high"), ("fell", "rose"))[change][bool(row.above)]
    if row.extent == FEATURE:
        return f"{row.label} {way}"
    place = "over the whole head" if row.extent == WHOLE else f"at {row.channels}"
    return f"{measure_label(row.measure, row.band)} {way} {place}" + (
        " against the other electrodes" if row.extent == FOCAL else ""
    )


def spectrum_on_band(own: pd.Series, band: pd.DataFrame, fit: pd.DataFrame, kind: SpectrumKind) -> go.Figure:
    """``own`` log10 power by frequency, on a `prediction_band` and under a `fitted_spectrum`. Either may be empty."""

    def line(name: str, frequency: pd.Series | pd.Index, power: pd.Series, **style: object) -> Spec:
        trace = {"type": "scatter", "mode": "lines", "name": name, "line": style, "showlegend": True}
        hover = "%{fullData.name}<br>%{x:.3~g} Hz: %{y:.3~g}<extra></extra>"
        return trace | {"x": frequency.to_numpy(float), "y": 10 ** power.to_numpy(float), "hovertemplate": hover}

    traces = []
    if len(band := band[band["frequency"].between(own.index.min(), own.index.max())]):
        traces += [spectrum_band(band, ACCENT, 0.16), line("Reference", band["frequency"], band["mean"], color=ACCENT)]
    traces.append(line("This recording", own.index, own, color=CONTRAST, width=2.8) | {"legendrank": 1})
    if len(fit):
        traces.append(line("Aperiodic fit", fit["frequency"], fit["aperiodic"], color=INK, width=1.4, dash="dash"))
    if fit["with_peaks"].notna().any():
        traces.append(line("With its peaks", fit["frequency"], fit["with_peaks"], color=INK, width=1.2, dash="dot"))
    layout = spectrum_axes(own.index.min(), own.index.max(), POWER_TITLES[kind])
    return unchecked_figure(traces, layout | {"height": 360, "legend": {"itemsizing": "trace"}})


def family_chances(families: pd.DataFrame, alpha: float) -> go.Figure:
    """A bar for each of the `described` families, longer as its corrected ``p`` is smaller."""
    size, ticks = -np.log10(families["p"].clip(LEAST_P, 0.96).to_numpy(float)), np.array([1, 0.3, alpha, LEAST_P])
    bars: Spec = {"type": "bar", "orientation": "h", "x": size, "y": np.arange(len(families)), "width": 0.6}
    bars |= {"marker": {"color": np.where(families["p"] < alpha, BAD, MUTED).tolist()}}
    bars |= {"hovertext": (families["words"] + ": " + families["p"].map(p_text)).tolist(), "hoverinfo": "text"}
    layout = rows_layout(families["name"].str.capitalize().tolist(), "p, corrected over families", 34)
    layout["xaxis"] |= {"range": [0, -1.06 * np.log10(LEAST_P)], "tickvals": -np.log10(ticks)}
    layout["xaxis"]["ticktext"] = [*(f"{tick:g}" for tick in ticks[:-1]), f"≤ {LEAST_P}"]
    return unchecked_figure([bars], layout | {"shapes": [upright(-np.log10(alpha), INK)]})


def visit_markers(visits: pd.DataFrame, x: str, y: str) -> list[go.Scatter]:
    """A person's ``visits`` joined in order. They have ``recording_id, name, centile, shown, flagged``."""
    path = {"mode": "lines", "line": {"color": CONTRAST, "width": 1.5}, "hoverinfo": "skip", "showlegend": False}
    traces = [go.Scatter(x=visits[x], y=visits[y], **path)]
    shown, flagged = visits["shown"], visits["flagged"]
    outline = {"color": PAPER, "width": 1.5}
    for name, rows, marker in (
        ("Other visits", visits[~shown], {"color": CONTRAST, "size": 9, "line": outline}),
        ("This recording", visits[shown], {"color": CONTRAST, "size": 17, "symbol": "diamond", "line": outline}),
        ("Outside their own range", visits[flagged], {"color": BAD, "size": 24, "symbol": "circle-open"}),
    ):
        centiles = rows["centile"].map(lambda centile: "none" if np.isnan(centile) else f"{centile:.1f}")
        details = np.column_stack([rows["recording_id"], rows["name"], centiles])
        hover = "%{customdata[1]}<br>Centile: %{customdata[2]}<extra></extra>"
        style = {
            "name": name,
            "mode": "markers",
            "marker": marker,
            "hovertemplate": hover,
            "showlegend": len(visits) > 1,
        }
        traces += [go.Scatter(x=rows[x], y=rows[y], customdata=details, **style)] if len(rows) else []
    return traces


def centile_path(visits: pd.DataFrame, title: str) -> go.Figure:
    """The ``z`` of each visit, on an axis labelled in centiles."""
    visits = visits.assign(place=np.arange(len(visits)))
    reach = max(2.6, visits["z"].abs().max() + 0.5)
    across = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "layer": "below", "line": {"width": 0}}
    named = visits[:: -(-len(visits) // 12)]
    layout = {
        "xaxis": {"tickvals": named["place"], "ticktext": named["name"], "range": [-0.5, len(visits) - 0.5]}
        | {"title": {"text": "Visit"}, "showgrid": False, "zeroline": False},
        "yaxis": {"tickvals": list(_CENTILE_TICKS), "ticktext": list(_CENTILE_TICKS.values()), "range": [-reach, reach]}
        | {"title": {"text": title}, "showgrid": False, "zerolinecolor": INK},
        "shapes": [across | {"y0": -z, "y1": z, "fillcolor": translucent(ACCENT, alpha)} for z, alpha in _BANDS],
        "height": 340,
    }
    return go.Figure(visit_markers(visits, "place", "z"), layout)


def brain_age_intervals(visits: pd.DataFrame) -> go.Figure:
    """A row a visit: ``predicted`` between ``low`` and ``high``, the true ``age``, and the ``usual`` estimate."""
    rows = np.arange(len(visits))
    colours = np.where(visits["shown"], CONTRAST, MUTED).tolist()
    estimate = dots(visits.assign(value=visits["predicted"]), rows, colours, "%{x:.1f} years")
    mark = {"type": "scatter", "mode": "markers", "y": rows, "hovertemplate": estimate["hovertemplate"]}
    marks = (
        ("True age", visits["age"], {"symbol": "line-ns", "size": 18, "line": {"color": INK, "width": 3}}),
        ("Usual brain age at that age", visits["usual"], {"symbol": "diamond", "size": 10, "color": ACCENT}),
    )
    traces = [mark | {"name": name, "x": x, "marker": marker} for name, x, marker in marks if x.notna().any()]
    traces.append(estimate | {"name": "Brain age, with its 90% interval", "legendrank": 1})
    layout = rows_layout(visits["name"].tolist(), "Age (years)", 30)
    layout["yaxis"]["showticklabels"] = len(visits) > 1
    return go.Figure(traces, layout | {"showlegend": True})
