"""Subject: one person's spectrum and topomaps; then their deviations, visits, change and what the models predict."""

from collections.abc import Callable, Mapping
from functools import partial

import pandas as pd

from eegcohort.core.catalog import MEAN_FREQUENCY, MEASURES, SPECTRUM, measure_label
from eegcohort.core.notes import some
from eegcohort.norms.queries import (
    RELIABLE_ICC,
    curves_for,
    described_values,
    feature_changes,
    fitted_spectrum,
    is_reliable,
    peers,
    prediction_band,
    published_name,
)
from eegcohort.stats.multiplicity import EXTREME_Z, NOMINAL_SHARE, usual_most
from eegcohort.stats.scan import ALPHA
from eegcohort.store.migrations import IN_SAMPLE
from eegcohort.store.queries import channel_spectra, feature_values, spectra, spectrum_kind
from eegcohort_dashboard.pages.attention import draw_person
from eegcohort_dashboard.pages.brain_age_figures import Scores, accuracy_finding, is_informative
from eegcohort_dashboard.pages.lifespan import first_choice
from eegcohort_dashboard.pages.phenotypes import draw_phenotype
from eegcohort_dashboard.pages.stability_visits import draw_visits, judge_visits
from eegcohort_dashboard.pages.subject_person import (
    Person,
    Verdict,
    absence,
    brain_age_intervals,
    centile_path,
    choose_person,
    described,
    draw_identity,
    draw_notes,
    draw_verdict,
    family_names,
    family_table,
    p_cell,
    p_text,
    spectrum_on_band,
    verdict_finding,
    visit_markers,
)
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.scene import most_unusual
from eegcohort_dashboard.view.theme import axis_title
from eegcohort_dashboard.widgets.curves import centile_fan, centile_strip
from eegcohort_dashboard.widgets.scalp import strongest_connections, topomap_grid

_MEAN = "mean"
_TOP_HZ = 40  # above it, filters and notches would take most of the axis
_SPECTRAL = ("aperiodic", "periodic", "ratio", "relative", "alpha peak")
_MAP_SETS = {"spectral": "Oscillatory features", "band power": "Band power", "nonlinear": "Nonlinear measures"}
_MOST_HEADS, _PER_ROW, _MOST_EDGES = 14, 7, 25
_MAP_LIMIT = 3
_NAMES = {"maps": "subject", "changes": "change"}
_MOST_LISTED = 15
_UNINFORMATIVE = "The model does not clearly beat a guess of the median age, so this says little about them."
_MOST_PEOPLE = 200


def draw(page: Page) -> None:
    (opening,) = page.columns(1)
    person = choose_person(page)
    if person is None:
        opening.finding(absence(page) or "There is nobody to show here.")
        return
    verdict = Verdict.of(page, person, described_values(page.store, person.recording_id))
    values = verdict.values
    opening.finding(verdict_finding(page, person, verdict))
    is_first = person.recording_id in most_unusual(page.scene, 1)["recording_id"].tolist()
    if is_first and len(verdict.unusual) and len(page.recordings) > 1:
        opening.text(
            f"This is the most unusual of {len(page.recordings):,} recordings; its p does not allow for that choice.",
            "caption",
        )
    draw_identity(page, person)
    page.warn_of(people=[person.recording["subject_id"]])
    measured, placed = values["harmonized"].notna().any(), values["z"].notna().any()
    page.part(partial(_draw_lead, person=person, verdict=verdict), ("channel", "maps"))
    tabs: list[tuple[object, str, str, Callable[..., None], tuple[str, ...]]] = [
        (placed, "deviations", "Deviations", partial(_draw_deviation_tables, verdict=verdict), ()),
        (measured, "feature", "One feature", partial(draw_feature, verdict=verdict), ("feature",)),
        (has_change(page, person), "change", "Change", partial(_draw_change, values=values), ("changes",)),
        (measured and _models(page), "models", ", ".join(_models(page)).capitalize(), _draw_models, ()),
    ]
    with_others = len(page.recordings) and not page.scene.study.outsiders
    page.tabs(
        *(PageTab(name, title, partial(part, person=person), keys) for show, name, title, part, keys in tabs if show),
        PageTab("people", "Other people", draw_people) if with_others else None,
    )
    draw_notes(page, person)


def _draw_lead(page: Page, person: Person, verdict: Verdict) -> None:
    parts = [partial(draw_spectrum, values=verdict.values)] if has_spectrum(page, person) else []
    parts += [partial(draw_verdict, verdict=verdict)] if len(verdict.families) else []
    for area, part in zip(page.columns([3, 2]) if len(parts) > 1 else [page], parts, strict=False):
        part(area, person)
    if verdict.values["harmonized"].notna().any():
        draw_deviations(page, person, verdict)


def _models(page: Page) -> list[str]:
    titles = {"brain_age": "brain age", "attention": "predicted scores", "phenotypes": "phenotype"}
    return [title for stage, title in titles.items() if page.store.stage(stage).done]


def _draw_models(page: Page, person: Person) -> None:
    if page.store.stage("brain_age").done:
        draw_brain_age(page, person)
    if page.store.stage("attention").done:
        draw_person(page, person.recording_id)
    if page.store.stage("phenotypes").done:
        draw_phenotype(page, person.recording_id)


def has_spectrum(page: Page, person: Person) -> bool:
    """Whether the store holds one for this recording. A feature table gives none."""
    return not spectra(page.store, [person.recording_id]).empty


def draw_spectrum(page: Page, person: Person, values: pd.DataFrame) -> None:
    """The mean over channels or one channel, with the spectral fit."""
    page.heading("Spectrum")
    options = {_MEAN: "Mean of all channels"} | {
        name: name for name in channel_spectra(page.store, person.recording_id).index
    }
    chosen = page.choose("channel", "Spectrum at", options) if len(options) > 1 else _MEAN
    channel = None if chosen == _MEAN else chosen
    like = peers(page.everyone, person.recording)
    curves = spectra(page.store, [person.recording_id, *like["recording_id"]], [channel] if channel else None)
    curves = curves.loc[:, :_TOP_HZ]
    own, others = curves.loc[person.recording_id].dropna(), curves.drop(person.recording_id)
    band, fit = prediction_band(others), fitted_spectrum(page.store, person.recording_id, values, channel)
    page.figure(spectrum_on_band(own, band, fit, spectrum_kind(page.store) or "absolute"), "subject-spectrum")
    like = like[like["recording_id"].isin(others.index)]
    page.text(_band_note(page, person, like, band) + _fit_note(page, person, channel), "caption")


def _fit_note(page: Page, person: Person, channel: str | None) -> str:
    fits = page.store.table("spectral_fits", recording_id=person.recording_id)
    fits = fits if channel is None else fits[fits["channel"] == channel]
    if fits["r_squared"].isna().all():
        return ""
    poor = fits.loc[fits["poor"].eq(True), "channel"]
    median = "" if channel else "median "
    where = f", and is poor at {some(poor)}" if len(poor) else ""
    return f" The fit has a {median}R² of {fits['r_squared'].median():.2f}{where}."


def _band_note(page: Page, person: Person, like: pd.DataFrame, band: pd.DataFrame) -> str:
    scored = page.store.info.get("kind") == "scored"
    if band.empty:
        return "Saved norms hold no spectra to draw a band from." if scored else "Too few reference people for a band."
    by_age = pd.notna(person.recording["age"]) and like["age"].notna().all()
    ages = f", with a median age of {like['age'].median():.0f}" if by_age else ""
    local = (like["site"] == person.recording["site"]).all()
    site = " at this site" if local and page.everyone["site"].nunique() > 1 else ""
    who = "people of the reference groups who were scored here" if scored else "reference people"
    return f"The band holds 95% of healthy people at each frequency, going by {len(like)} other {who}{site}{ages}." + (
        " Spectra are not harmonized, so it mixes sites." if not local else ""
    )


_MAP_SETS |= {name: measure.label for name, measure in MEASURES.items() if measure.family == "connectivity"}
_MAP_SETS |= {"narrow band": SPECTRUM, "mean frequency": MEAN_FREQUENCY, "other": "Other features"}


def draw_deviations(page: Page, person: Person, verdict: Verdict) -> None:
    """Topomaps that open on the measure of the verdict."""
    values = verdict.values
    if values["z"].notna().any():
        first = next(iter(verdict.unusual["feature"]), None)
        draw_z(page, values, "maps", person.marked("z score"), "above the norm", first, "Topomaps of deviation")
        return
    if not page.store.stage("norms").done:
        page.text(f"There are no norms to place this person in. {page.store.stage('norms').reason or ''}", "caption")
    rows = _choose(page, values.assign(z=values["harmonized"]), "maps", None, "Topomaps")
    if rows.empty:
        return
    channels = page.store.table("channels")
    if rows["channel_b"].notna().all():
        edges = rows.assign(weight=rows["z"])
        page.figure(strongest_connections(edges, channels, "Value", most=_MOST_EDGES), "subject-connections")
    else:
        page.figure(topomap_grid(_by_channel(rows), channels, "Value", shared=False, per_row=_PER_ROW), "subject-maps")


def draw_z(page: Page, values: pd.DataFrame, key: str, title: str, red: str, first: str | None, heading: str) -> None:
    """Topomaps of ``z``, or its extreme connections, for the set of measures that ``key`` picks."""
    rows, channels = _choose(page, values, key, first, heading), page.store.table("channels")
    if rows.empty:
        return
    extreme = rows[rows["z"].abs() > EXTREME_Z]
    if rows["channel_b"].notna().all():
        if len(extreme):
            edges = strongest_connections(extreme.assign(weight=extreme["z"]), channels, title, True, _MOST_EDGES)
            page.figure(edges, f"{_NAMES[key]}-connections")
        page.text(
            f"Connections beyond z = ±1.96: {len(extreme):,} of {len(rows):,}. A head shows its {_MOST_EDGES} largest "
            f"at most, red {red}. A band without any has no head.",
            "caption",
        )
        return
    maps, limits = _by_channel(rows), (-_MAP_LIMIT, _MAP_LIMIT)
    figure = topomap_grid(maps, channels, title, True, limits, per_row=_PER_ROW, marked=maps.abs() > EXTREME_Z)
    page.figure(figure, f"{_NAMES[key]}-maps")
    chance = "" if published_name(page.store) else ", as one in 20 is by chance"
    page.text(f"Red is {red}. A white dot is beyond z = ±1.96{chance}.", "caption")


def _choose(page: Page, values: pd.DataFrame, key: str, first: str | None, heading: str) -> pd.DataFrame:
    """The chosen set's rows that have a ``z``, each with its ``panel``. The default set holds the feature ``first``."""
    known = page.store.table("channels")["channel"]
    paired = values["channel_b"].notna()
    placed = values["channel"].isin(known) & (~paired | values["channel_b"].isin(known))
    kinds = values["family"].mask(values["family"].isin(_SPECTRAL), "spectral").mask(paired, values["measure"])
    kinds = kinds.where(kinds.isin(_MAP_SETS), "other").where(placed)
    options: Mapping[str, str] = {kind: label for kind, label in _MAP_SETS.items() if (kinds == kind).any()}
    if not options:
        return values[:0]
    page.heading(heading)
    usual = "band power" if published_name(page.store) else None
    default = next(iter(kinds[values["feature"] == first].dropna()), usual)
    kind = page.choose(key, "Maps of", options, default) if len(options) > 1 else next(iter(options))
    rows = values[(kinds == kind) & values["z"].notna()]
    if rows.empty:
        page.text("This recording has none of these features.", "info")
        return rows
    keys = zip(rows["measure"].tolist(), rows["band"].tolist(), strict=True)
    rows = rows.assign(panel=[measure_label(*each) for each in keys])
    sizes = rows["z"].abs().groupby(rows["panel"]).max()
    sizes[rows.loc[rows["feature"] == first, "panel"]] = float("inf")
    if len(sizes) > _MOST_HEADS:
        page.text(f"Of {len(sizes)} measures, the {_MOST_HEADS} with the largest values are drawn.", "caption")
    return rows[rows["panel"].isin(sizes.nlargest(_MOST_HEADS).index)]


def _by_channel(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["channel_b"].isna()].groupby(["channel", "panel"], sort=False)["z"].mean().unstack(sort=False)


def _draw_deviation_tables(page: Page, person: Person, verdict: Verdict) -> None:
    """Each family's strongest deviation, and the extreme features with the reliable ones first."""
    chance = page.store.table("norm_extremes")
    if len(verdict.families):
        page.table(family_table(verdict.families, "Strongest deviation"), "family-deviations")
        page = page.fold("Extreme features")
    elif len(chance):
        page.text(
            "These norms give no verdict by family of measures: build the reference again for one. The count of "
            "extreme features stands in, and can miss a deviation in one region.",
            "caption",
        )
    extreme, judged = verdict.counts
    counts = {"Extreme features": f"{extreme:,} of {judged:,}"}
    if len(chance):
        counts["Expected by chance"] = f"{NOMINAL_SHARE * judged:,.1f}"
        counts["95% of the reference have"] = f"up to {usual_most(chance, judged):,}"
    page.metrics(counts)
    values = verdict.values.dropna(subset="z")
    size = values["z"].abs()
    order = pd.DataFrame({"extreme": size > EXTREME_Z, "reliable": is_reliable(values), "size": size})
    largest = values.loc[order.sort_values(list(order), ascending=False).index[:_MOST_LISTED]]
    rows = largest[["label", "harmonized", "unit", "centile", "z", "icc"]].round({"z": 2, "icc": 2})
    rows["centile"] = rows["centile"].map(_centile_text)
    # As text, since one number of decimals cannot suit features of different sizes.
    rows["harmonized"] = [f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}" for value in rows["harmonized"]]
    rows["harmonized"] = rows["harmonized"].str.replace("-", "−")
    headers = ["Feature", person.marked("Value"), "Unit", "Centile", "z", "Reliability (ICC)"]
    page.table(rows.set_axis(headers, axis="columns").dropna(axis="columns", how="all"), "largest-deviations")
    reliability = (
        f"Features that repeat well come first: under an ICC of {RELIABLE_ICC}, the next visit may well differ."
        if values["icc"].notna().any()
        else "Without repeat visits their reliability is unknown, and any connections come last."
    )
    page.text(
        f"An extreme feature is outside the 2.5th to 97.5th centile. {_in_the_fit(page, person)}{reliability}",
        "caption",
    )


def _centile_text(centile: float) -> str:
    return "under 0.1" if centile < 0.1 else "over 99.9" if centile > 99.9 else f"{centile:.1f}"


def _in_the_fit(page: Page, person: Person) -> str:
    """The yardstick is from held-out people. In a migrated store, a reference person's own centiles may not be."""
    recording = person.recording
    if page.store.info.get("kind") == "scored" or not recording["in_reference"] or recording["status"] != "included":
        return ""
    if IN_SAMPLE not in page.store.info:
        return "This person helped to fit the norms, so their centiles come from a fit that left them out. "
    return "This person helped to fit the norms, which lowers their count where the reference is small. "


def draw_feature(page: Page, person: Person, verdict: Verdict) -> None:
    """Every feature is offered, so a chosen one stays chosen from person to person."""
    values = verdict.values
    known = values[values["z"].notna()] if values["z"].notna().any() else values[values["harmonized"].notna()]
    feature = page.pick_feature(values, next(iter(verdict.unusual["feature"]), first_choice(known)))
    subject_id = person.recording["subject_id"]
    visits = person.visits.merge(feature_values(page.store, [feature["feature"]]), on="recording_id")
    repeated = len(person.visits) > 1
    compared = repeated and page.store.stage("stability").done
    judged = judge_visits(page, feature["feature"], subject_id) if compared else None
    flagged = [] if judged is None else judged.visits.loc[judged.visits["flagged"], "recording_id"]
    visits["flagged"] = visits["recording_id"].isin(flagged)
    _draw_fan(page, person, feature, visits)
    placed = visits[visits["z"].notna()]
    if compared or len(placed) > 1:
        page.heading("Over visits")
    if compared:
        draw_visits(page, subject_id, feature)
    if len(placed) > 1:
        page.figure(centile_path(placed, person.marked("Centile")), "centile-path", opens="subject")
        page.text(
            f"The visits against the norms. A level path keeps pace with age.{_change(page, person, feature)}",
            "caption",
        )


def _change(page: Page, person: Person, feature: pd.Series) -> str:
    z = feature_changes(page.store, person.recording["subject_id"])
    if person.recording_id not in z.index or pd.isna(change := z.at[person.recording_id, feature["feature"]]):
        return ""
    verdict = "beyond" if abs(change) > EXTREME_Z else "within"
    size = f"{change:+z.1f}".replace("-", "−")
    return f" Since the visit before, the z of change is {size}, {verdict} what age and the interval predict."


def _draw_fan(page: Page, person: Person, feature: pd.Series, visits: pd.DataFrame) -> None:
    recording = person.recording
    page.text(_place(person, feature))
    if not page.store.stage("norms").done:
        return
    curves = curves_for(page.store, feature["feature"], recording["sex"])
    if curves.empty:
        reason = page.store.table("norm_fits", ["reason"], feature=feature["feature"])["reason"].dropna()
        page.text(" ".join(["This feature has no norm.", *reason]), "info")
        return
    y_title = axis_title(person.marked(feature["label"]), feature["unit"])
    if curves["age"].isna().all():
        figure = centile_strip(curves, y_title, [f"Visit {number}" for number in range(1, len(visits) + 1)])
        figure.add_traces(visit_markers(visits.assign(place=range(1, len(visits) + 1)), "place", "harmonized"))
        page.figure(figure, "subject-centiles", opens="subject")
        page.text("The reference has no ages, so this person is placed among it without an age term.", "info")
        return
    figure = centile_fan(curves, y_title)
    figure.add_traces(visit_markers(visits.dropna(subset="age"), "age", "harmonized"))
    page.figure(figure, "subject-centiles", opens="subject")
    if pd.notna(recording["age"]) and not curves["age"].min() <= recording["age"] <= curves["age"].max():
        page.text(f"The norm covers {curves['age'].min():g} to {curves['age'].max():g} years only.", "info")


def _place(person: Person, feature: pd.Series) -> str:
    label = person.marked(feature["label"])
    if pd.isna(feature["harmonized"]):
        return f"{label}: this recording has no value."
    value = f"{label}: {feature['harmonized']:.3g} {feature['unit'] if pd.notna(feature['unit']) else ''}".strip()
    if pd.isna(feature["z"]):
        return f"{value}."
    centile = min(max(feature["centile"], 0.1), 99.9)
    side = "at" if centile == feature["centile"] else "beyond"
    z = f"{feature['z']:+z.1f}".replace("-", "−")
    return f"{value}, {side} centile {centile:.1f} (z = {z})."


def has_change(page: Page, person: Person) -> bool:
    """Whether any two of their visits were compared by the norms."""
    return len(person.visits) > 1 and not _pairs(page, person).empty


def _draw_change(page: Page, person: Person, values: pd.DataFrame) -> None:
    """The change that led to the visit shown; for a first visit, the one that followed it."""
    pairs, names = _pairs(page, person), person.visits.set_index("recording_id")["name"]
    pair = pd.concat([pairs[pairs["shown"]], pairs]).iloc[0]
    families = described(page.store.table("changes", recording_id=pair["recording_id"]), values, change=True)
    changed = families[families["p"] < ALPHA]
    span = f"From {names[pair['recording_id_before']]} to {pair['name']}"
    if changed.empty:
        page.text(f"{span}, nothing changed more than age and the interval predict ({p_text(pair['p'])}).")
    else:
        first = changed.iloc[0]
        page.text(
            f"{span}, there was more change than age and the interval predict in "
            f"{family_names(changed, len(families))}. {first['words']} ({first['z_text']}, {p_text(first['p'])})."
        )
    for caution in page.store.table("notes", stage="stability", is_warning=True)["note"]:
        page.text(caution, "warning")
    if len(pairs) > 1:
        flagged = ", ".join(pairs.loc[pairs["p"] < ALPHA, "name"]) or "none"
        page.text(
            f"Of {len(pairs)} visits that follow another, these changed: {flagged}. Chance gives one in 20.", "caption"
        )
    z = feature_changes(page.store, person.recording["subject_id"]).loc[pair["recording_id"]]
    first_feature = next(iter(changed["feature"]), None)
    changes = values.assign(z=values["feature"].map(z))
    draw_z(page, changes, "changes", "z of change", "a rise in centile", first_feature, "Topomaps of change")
    page.fold("Change by family of measures").table(family_table(families, "Strongest change"), "family-changes")


def _pairs(page: Page, person: Person) -> pd.DataFrame:
    pairs = page.store.table("visit_changes", recording_id=person.visits["recording_id"]).dropna(subset="p")
    pairs = pairs[pairs["recording_id_before"].isin(person.visits["recording_id"])]
    return person.visits[["recording_id", "name", "shown"]].merge(pairs, on="recording_id")


def draw_brain_age(page: Page, person: Person) -> None:
    """The estimate with its interval at each visit, and how good the model is."""
    page.heading("Brain age")
    estimates = page.store.table("brain_age", recording_id=person.visits["recording_id"])
    visits = person.visits.merge(estimates, on="recording_id")
    visits["usual"] = visits["predicted"] - visits["corrected_gap"]
    if not visits["shown"].any():
        page.text("This recording lacks too many of the model's features for a brain age.", "info")
        return
    shown, scores = visits[visits["shown"]].iloc[0], Scores(page.store)
    age = "" if pd.isna(shown["age"]) else f", at a true age of {shown['age']:.1f}"
    page.text(
        f"Brain age is {shown['predicted']:.1f} years (90% interval {shown['low']:.1f} to {shown['high']:.1f}){age}. "
        + (_gap(shown) if is_informative(scores, shown["model"]) else _UNINFORMATIVE)
    )
    if pd.notna(shown["n_controls"]):
        page.text(f"The model was calibrated to this site on {shown['n_controls']:,.0f} other people.", "caption")
    elif not shown["known_site"]:
        page.text("The model was not trained at this site, so the gap includes the site's offset.", "warning")
    page.figure(brain_age_intervals(visits), "subject-brain-age")
    page.text(f"From the {shown['model']} model. {accuracy_finding(scores, shown['model'])}", "caption")
    page.link("How well age is predicted", "brain-age")


def _gap(shown: pd.Series) -> str:
    if pd.isna(shown["age"]):
        return "Without a true age there is no gap."
    if pd.isna(shown["corrected_gap"]):
        return "Their true age is outside the ages that the model was trained on, so the gap cannot be judged."
    # From the rounded figures, so that the sentence adds up.
    usual, limit = round(float(shown["usual"]), 1), shown["gap_limit"]
    gap = round(float(shown["predicted"]), 1) - usual
    verdict = "unusual" if abs(shown["corrected_gap"]) > limit else "ordinary"
    return (
        f"The model gives reference people of this age a brain age of {usual:.1f} "
        f"on average. Beside them this EEG looks {abs(gap):.1f} years {'older' if gap > 0 else 'younger'}, which is "
        f"{verdict}: 90% of them are within {limit:.1f} years of that average."
    )


def draw_people(page: Page) -> None:
    """A table whose rows open a person."""
    page.heading("People", "filter")
    people = page.recordings
    listed = most_unusual(page.scene, _MOST_PEOPLE).set_index("recording_id").round({"age": 1, "share": 1})
    listed["p"] = listed["p"].map(p_cell, na_action="ignore")
    headers = {"subject_id": "Person", "session": "Visit", "site": "Site", "age": "Age", "sex": "Sex"}
    headers |= {"subject_group": "Group", "verdict": "Quality", "status": "Status"}
    headers |= {"p": "p", "families": "Unusual in", "share": "Extreme features (%)"}
    page.table(listed[list(headers)].dropna(axis="columns", how="all").rename(columns=headers), "people", "subject")
    notes = [f"{len(listed)} of {len(people):,} recordings are listed."] if len(people) > len(listed) else []
    if listed["share"].notna().any():
        notes.append("The most unusual come first, and excluded recordings last.")
    page.text(" ".join(notes), "caption", hint="Click a row to open that person.")
