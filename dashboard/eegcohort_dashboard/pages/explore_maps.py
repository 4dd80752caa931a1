"""Explore's spectra, topomaps and connections, and the controls that its tabs share."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from eegcohort.comparison.association import EVERYONE, USUAL, Quantity, adjusted_in_words, amount_in_words, measure_map
from eegcohort.core.catalog import BANDS, measure_label, region
from eegcohort.core.notes import count, is_warning, listed
from eegcohort.selection import value_kinds
from eegcohort.stats.comparison import PRESENCE, SIZE, part_label
from eegcohort.stats.curves import mean_curves, spectral_peak, without_notches
from eegcohort.store.queries import VALUES, Value, spectra, spectrum_channels, spectrum_kind
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.scene import Study
from eegcohort_dashboard.view.theme import ACCENT, MUTED, NO_VALUE, PALETTE, axis_title, colours_of
from eegcohort_dashboard.widgets.curves import notch_note, spectra_by_group
from eegcohort_dashboard.widgets.scalp import colour_range, connection_matrix, strongest_connections, topomap_grid

NONE = "none"
_KINDS = {"raw": "Raw", "harmonized": "Harmonized", "z": "z"}
_MOST_PANELS = 16
_MOST_MAP_PANELS = 6
_MOST_BANDS_ACROSS = 8
_MOST_LINES = 30
_NARROWEST_SCALE = 0.5
_RHO = "Spearman’s ρ"
_ALL = "all"
_AXES = {"log": "Log", "linear": "Linear"}
_MOST_NAMED = 4


def choose_category(
    page: Page, key: str, label: str, most: int, default: str = NONE, shown: bool = True
) -> Quantity | None:
    """One of the categories that have at most ``most`` values, or none."""
    own = page.scene.study.quantities
    options = {name: quantity.label for name, quantity in own.items() if 0 < len(quantity.levels) <= most}
    return own.get(_choose(page, key, label, {NONE: "Nothing"} | options, default, shown))


def choose_colour(page: Page, shown: bool = True) -> Quantity | None:
    """By group where there are groups, else by site."""
    default = "group" if "group" in page.scene.study.quantities else "site"
    return choose_category(page, "colour", "Colour by", 3 * len(PALETTE), default, shown)


def choose_split(page: Page) -> Quantity | None:
    return choose_category(page, "split", "Split by", _MOST_PANELS)


def choose_score(page: Page) -> Quantity | None:
    """A number to correlate with, or none."""
    own = page.scene.study.quantities
    options = {name: f"Correlation with {quantity.label}" for name, quantity in own.items() if not quantity.levels}
    return own.get(_choose(page, "score", "Show", {NONE: "The median"} | options, NONE))


def choose_values(page: Page, shown: bool = True) -> Value:
    """Harmonized values where there are any."""
    kinds = {kind: _KINDS[kind] for kind in value_kinds(page.store)}
    chosen = _choose(page, "values", "Values", kinds, "harmonized", shown)
    return next(value for value in VALUES if value == chosen)


def choose_part(page: Page, shown: bool) -> str:
    """Which part of a two-part feature to draw."""
    return _choose(page, "part", "Draw", {SIZE: "Size", PRESENCE: "Presence"}, SIZE, shown)


def choose_covariates(page: Page, shown: bool = True) -> list[Quantity]:
    """Site, age and sex where they vary, with one more if wanted; or nothing."""
    own = page.scene.study.quantities
    usual = [key for key in USUAL if key in own]
    options = ({"usual": listed(usual).capitalize()} if usual else {}) | {NONE: "Nothing"}
    others = [quantity for key, quantity in own.items() if key not in (*USUAL, "visit")]
    options |= {other.key: f"{other.label}, {listed(usual)}" if usual else other.label for other in others}
    chosen = _choose(page, "adjust", "Adjust for", options, "usual", shown)
    return [] if chosen == NONE else [own[key] for key in (*usual, chosen) if key in own]


def names_of(quantity: Quantity | None, index: pd.Index) -> pd.Series:
    """The level of each recording at ``index``, as the key of its colour or panel."""
    if quantity is None:
        return pd.Series("", index)
    return quantity.values.loc[index].astype("str").fillna(NO_VALUE)


def colours_for(page: Page, quantity: Quantity | None) -> Mapping[str, str]:
    """A colour for each of `names_of`. Sites and groups have those of every page."""
    if quantity is None:
        return {"": ACCENT}
    shared = {"site": page.site_colours, "group": page.group_colours}.get(quantity.key) or colours_of(quantity.levels)
    return {name: shared.get(name, MUTED) for name in (*quantity.levels, NO_VALUE)}


def present(quantity: Quantity | None, names: pd.Series) -> list[str]:
    """Those of a category's levels that are among ``names``, in order."""
    found = set(names.unique())
    return [name for name in dict.fromkeys([*(quantity.levels if quantity else [""]), NO_VALUE]) if name in found]


def draw_cautions(page: Page, notes: Iterable[str]) -> str:
    """Show the notes that can change the conclusion, and return the others for a caption."""
    notes = list(notes)
    page.text(" ".join(note for note in notes if is_warning(note)), "warning")
    return " ".join(note for note in notes if not is_warning(note))


def _choose(page: Page, key: str, label: str, options: Mapping[str, str], default: str, shown: bool = True) -> str:
    """A control only where there is a choice. The link's value is checked either way."""
    default = default if default in options else next(iter(options))
    if shown and len(options) > 1:
        return page.choose(key, label, options, default)
    return page.scene.option(key, label, options, default) or default


class _Mapped(NamedTuple):
    """What a tab draws: the rows of `measure_map`, and how to colour them."""

    rows: pd.DataFrame
    unit: str
    signed: bool
    score: Quantity | None
    caption: str
    heading: str = ""  # where a measure has two parts
    suffix: str = ""  # of the names of its figures and tables


def mapped_features(study: Study) -> pd.DataFrame:
    """The features at one electrode, of measures that have several."""
    features = study.features
    at_one = features[features["channel"].isin(study.channels["channel"]) & features["channel_b"].isna()]
    at_one = at_one.drop_duplicates(["measure", "band", "channel"])
    return at_one[at_one.duplicated(["measure", "band"], keep=False)]


def paired_features(study: Study) -> pd.DataFrame:
    """The features between two electrodes, of measures that have several."""
    features, placed = study.features, study.channels["channel"]
    pairs = features[features["channel"].isin(placed) & features["channel_b"].isin(placed)]
    return pairs[pairs.duplicated(["measure", "band"], keep=False)]


def draw_topomaps(page: Page) -> None:
    [top], row, features = page.columns(1), page.row(), mapped_features(page.scene.study)
    measures = {measure: measure_label(measure) for measure in features["measure"].unique()}
    measure = row.choose("measure", "Measure", measures, "relative_power")
    for mapped in _compute(top, row, page, features[features["measure"] == measure], measures[measure], "channel"):
        _draw_topomaps(page, mapped)


def _draw_topomaps(page: Page, mapped: _Mapped) -> None:
    if mapped.heading:
        page.heading(mapped.heading)
    rows = mapped.rows.assign(band=mapped.rows["band"].fillna(""))
    bands = sorted(rows["band"].unique(), key=lambda band: BANDS.index(band) if band in BANDS else len(BANDS))
    panels = pd.MultiIndex.from_product([rows["panel"].unique(), bands])
    grid = rows.set_index(["panel", "band", "channel"])
    values = grid["value"].unstack([0, 1]).reindex(columns=panels)
    people = rows.groupby("panel")["people"].first()
    titles = [
        "\n".join(filter(None, [band.replace("_", " ").capitalize(), _panel_title(panel, people[panel])]))
        for panel, band in panels
    ]
    own_scales = len(bands) > 1 and not mapped.signed
    ranges = {band: colour_range(own, False) for band, own in rows.dropna(subset="value").groupby("band")["value"]}
    common = _correlation_range(rows) if mapped.score else None
    figure = topomap_grid(
        values.set_axis(titles, axis="columns"),
        page.scene.study.channels,
        mapped.unit,
        mapped.signed,
        limits=[ranges.get(band, (0, 1)) for _, band in panels] if own_scales else common,
        per_row=min(len(bands), _MOST_BANDS_ACROSS) if len(bands) > 1 else _MOST_MAP_PANELS,
        marked=grid["marked"].unstack([0, 1]).reindex(columns=panels) if mapped.score else None,
        row_height=300,
    )
    page.figure(figure, f"topomaps{mapped.suffix}")
    scales = "Each band has a scale of its own, written under it. " if own_scales else ""
    page.text(f"{scales}{mapped.caption}", "caption")
    _draw_values(page, mapped, "topomap-values")


def draw_connections(page: Page) -> None:
    [top], row, features = page.columns(1), page.row(), paired_features(page.scene.study)
    keys = features["measure"] + ("_" + features["band"]).fillna("")
    kinds = features.assign(key=keys).drop_duplicates("key")
    metrics = {kind.key: measure_label(kind.measure, kind.band) for kind in kinds.itertuples()}
    metric = row.choose("metric", "Measure", metrics, next((key for key in metrics if key.endswith("_alpha")), None))
    for mapped in _compute(top, row, page, features[keys == metric], metrics[metric], "connection"):
        _draw_connections(page, mapped)


def _draw_connections(page: Page, mapped: _Mapped) -> None:
    if mapped.heading:
        page.heading(mapped.heading)
    rows, channels = mapped.rows.assign(weight=mapped.rows["value"]), page.scene.study.channels
    signed = mapped.signed or bool((rows["weight"] < 0).any())
    limits = _correlation_range(rows) if mapped.score else colour_range(rows["weight"], signed)
    rows = rows.dropna(subset="weight")
    rows["panel"] = [_panel_title(*pair) for pair in zip(rows["panel"], rows["people"], strict=True)]
    panels = [(str(title), edges) for title, edges in rows.groupby("panel", sort=False)]
    areas = [area for _ in panels[::2] for area in page.columns(2)]
    for area, (title, edges) in zip(areas, panels, strict=False):
        if title:
            area.heading(title)
        area.figure(
            connection_matrix(edges, channels, mapped.unit, signed, limits), f"connection-matrix{mapped.suffix}"
        )
    if mapped.score:
        rows["weight"] = rows["weight"].where(rows["marked"])
    if rows["weight"].notna().any():
        network = strongest_connections(rows, channels, "", signed, _MOST_LINES)
        (areas[1] if len(panels) == 1 else page).figure(network, f"connection-network{mapped.suffix}")
        shown = (
            f"A network shows up to {_MOST_LINES} of the strongest {('marked ' if mapped.score else '')}connections."
        )
    else:
        shown = "No connection is marked, so no network is drawn."
    page.text(f"{shown} {mapped.caption}", "caption")
    _draw_values(page, mapped, "connection-values")


def _compute(top: Page, row: Page, page: Page, features: pd.DataFrame, label: str, noun: str) -> list[_Mapped]:
    """Offer the remaining controls in ``row``, and state the finding in ``top``. Each part is drawn apart."""
    score = choose_score(row)
    by = choose_category(row, "by", "Split by", _MOST_MAP_PANELS, NONE if score else "group")
    kind, covariates = choose_values(row), choose_covariates(row, shown=score is not None)
    rows, adjusted_for, notes = measure_map(page.store, page.recordings, features, kind, by, score, covariates)
    if rows.empty or rows["value"].isna().all():
        needs = f"{label} and {score.label}" if score else f"{kind} values of {label}"
        top.text(f"Too few of these people have {needs}. Choose another measure, or widen the filter.", "info")
        return []
    remarks = draw_cautions(page, notes)
    unit = "z" if kind == "z" else next(iter(features["unit"].dropna()), None)
    tests, two_parts = rows["p"].count() if score else 0, (rows["part"] == PRESENCE).any()
    drawn, findings = [], []
    for of_presence, own in rows.groupby(rows["part"] == PRESENCE):
        if own["value"].isna().all():
            continue
        name = part_label(label, PRESENCE if of_presence else SIZE) if two_parts else label
        if score:
            findings.append(_correlation_sentence(own, name, score, noun, adjusted_in_words(adjusted_for)))
            caption = "Each person counts once, at their first recording."
            if tests:
                caption += (
                    f" White dots mark q < 0.05, by Benjamini and Hochberg over all {count(tests, 'test')} shown."
                )
            mapped = _Mapped(own, f"{_RHO} with {score.label}", True, score, f"{caption} {remarks}".strip())
        elif of_presence:
            findings.append(f"From {own['value'].min():.0%} to {own['value'].max():.0%} of people have a value.")
            caption = "Each value is the share of people whose first recording has one, such as a peak."
            mapped = _Mapped(own, "Share with a value", False, None, caption)
        else:
            findings.append(_median_sentence(own, unit, kind == "z"))
            who = "the people who have one" if two_parts else "people"
            caption = f"Each value is the median over {who}, at their first recording."
            mapped = _Mapped(own, axis_title(name, unit), kind == "z", None, caption)
        if of_presence:
            mapped = mapped._replace(heading="Whether there is a value", suffix="-presence")
        elif two_parts:
            mapped = mapped._replace(heading="Its size, where there is a value")
        drawn.append(mapped)
    top.finding(" ".join(findings))
    return drawn


def _correlation_range(rows: pd.DataFrame) -> tuple[float, float]:
    """Never so narrow that chance correlations get the full colours."""
    extreme = max(float(rows["value"].abs().max()), _NARROWEST_SCALE)
    return -extreme, extreme


def _panel_title(panel: str, people: int) -> str:
    return "" if panel == EVERYONE else f"{panel} ({people:,})"


def _place(row: pd.Series) -> str:
    return row["label"] + ("" if row["panel"] == EVERYONE else f", in {row['panel']}")


def _median_sentence(rows: pd.DataFrame, unit: str | None, in_z: bool) -> str:
    """Where each panel is highest, in alpha if that is among the bands; in z, where it is farthest from the norm."""
    rows = rows.dropna(subset="value").assign(size=rows["value"].abs() if in_z else rows["value"])
    top = rows.loc[rows["size"].idxmax()]
    band = "alpha" if (rows["band"] == "alpha").any() and not in_z else top["band"]
    rows = rows[rows["band"] == band] if isinstance(band, str) else rows[rows["band"].isna()]
    places = [
        f"at {'–'.join(best[['channel', 'channel_b']].dropna())}{(f' in {panel}' if panel != EVERYONE else '')} "
        f"({amount_in_words(best['value'], unit)})"
        for panel, best in rows.loc[rows.groupby("panel", sort=False)["size"].idxmax()].set_index("panel").iterrows()
    ]
    extreme = "farthest from the norm" if in_z else "highest"
    return f"The median of {measure_label(top['measure'], band)} is {extreme} {listed(places)}."


def _correlation_sentence(rows: pd.DataFrame, label: str, score: Quantity, noun: str, adjusted: str) -> str:
    marked, tests = rows[rows["marked"]], rows["p"].count()
    best = rows.loc[(marked if len(marked) else rows)["value"].abs().idxmax()]
    size = f"ρ = {best['value']:.2f}".replace("-", "−")
    strongest = f"The strongest is {_place(best)} ({size}; {count(best['n'], 'person', 'people')})."
    if not tests:
        return f"{label} against {score.label}{adjusted}, without a test. {strongest}"
    if marked.empty:
        return f"{label} correlates with {score.label} at no {noun} after correction{adjusted}. {strongest}"
    return f"{label} correlates with {score.label} in {len(marked):,} of {count(tests, 'test')}{adjusted}. {strongest}"


def _draw_values(page: Page, mapped: _Mapped, name: str) -> None:
    rows = mapped.rows.sort_values("p") if mapped.score else mapped.rows
    titles = {
        "label": "Feature",
        "panel": "Among",
        "value": _RHO if mapped.score else "Share" if mapped.suffix else "Median",
    }
    titles |= {"low": "95% CI from", "high": "to", "p": "p", "q": "q"} if mapped.score else {}
    table = rows[[*titles, "n"]].dropna(axis="columns", how="all").rename(columns=titles | {"n": "People"})
    page.fold("The values").table(table, name + mapped.suffix)


def draw_spectra(page: Page) -> None:
    [top] = page.columns(1)
    row, kind = page.row(), spectrum_kind(page.store) or "absolute"
    where, channels = _choose_channels(row)
    colour, split = choose_colour(row), choose_split(row)
    log_frequency = row.choose("axis", "Frequency axis", _AXES) == "log"
    shown = page.recordings
    labels = shown[["subject_id"]].assign(
        colour=names_of(colour, shown.index).replace("", "Everyone"), panel=names_of(split, shown.index)
    )
    power = spectra(page.store, shown["recording_id"].tolist(), channels)
    labels = labels.set_axis(shown["recording_id"]).loc[power.index]
    if power.empty:
        top.text(
            f"None of these recordings has a spectrum {where}. Choose other channels, or widen the filter.", "info"
        )
        return
    colours = colours_for(page, colour) if colour else {"Everyone": colours_for(page, None)[""]}
    whole = mean_curves(power, labels["colour"], labels["subject_id"])
    if whole.empty:
        top.text("These recordings have too few frequencies in common. Filter to one site.", "info")
        return
    top.finding(_finding(whole, list(colours), where, labels["subject_id"].nunique()))
    curves = whole.assign(panel="")
    if split:
        parts = {name: labels[labels["panel"] == name] for name in present(split, labels["panel"])}
        curves = pd.concat(
            mean_curves(power.loc[own.index], own["colour"], own["subject_id"]).assign(panel=name)
            for name, own in parts.items()
        )
    drawn, notches = without_notches(curves)
    page.figure(spectra_by_group(drawn, colours, kind, log_frequency, 450), "spectra")
    text = "Lines are geometric means and bands their 95% intervals. A person’s recordings are averaged first. "
    text += "Nothing is adjusted for age" + (" or harmonized over sites" if shown["site"].nunique() > 1 else "") + "."
    if kind == "scaled":
        text += " This store keeps only scaled spectra up to 19 Hz: build it again for absolute ones by channel."
    page.text(text + notch_note(notches), "caption")
    table = curves.assign(**{name: 10 ** curves[name].astype(float) for name in ("mean", "low", "high")})
    titles = {"panel": split.label} if split else {}
    titles |= {"group": "Line", "frequency": "Hz", "mean": "Power", "low": "95% CI from", "high": "to", "n": "People"}
    page.fold("The values").table(table[list(titles)].rename(columns=titles), "spectra-values")


def _choose_channels(page: Page) -> tuple[str, list[str] | None]:
    """The choice in words, and its channels; None for all."""
    names = spectrum_channels(page.store)
    placed = set(page.scene.study.channels["channel"])
    regions = {name: lobe for name in names if name in placed and (lobe := region(name))}
    options = {_ALL: "All"} | {lobe: lobe.capitalize() for lobe in regions.values()} | {name: name for name in names}
    chosen = page.choose("channels", "Channels", options) if names else _ALL
    if chosen == _ALL:
        return "over all channels", None
    if chosen in names:
        return f"at {chosen}", [chosen]
    return f"over the {chosen} channels", [name for name, lobe in regions.items() if lobe == chosen]


def _finding(curves: pd.DataFrame, order: list[str], where: str, people: int) -> str:
    found = {str(name): spectral_peak(rows) for name, rows in curves.groupby("group")}
    peaks = {name: peak for name in order if (peak := found.get(name)) is not None}
    start = f"The mean spectrum {where}"
    if not peaks:
        return f"{start} has no peak from 4 to 14 Hz ({count(people, 'person', 'people')})."
    low, high = min(peaks.values()), max(peaks.values())
    if len(found) == 1:
        places = f"at {low:.3g} Hz"
    elif len(peaks) > _MOST_NAMED:
        places = (
            f"at {' to '.join(dict.fromkeys([f'{low:.3g}', f'{high:.3g}']))} Hz in {len(peaks)} of {len(found)} groups"
        )
    else:
        places = listed([f"at {peak:.3g} Hz in {name}" for name, peak in peaks.items()])
        if flat := [name for name in order if name in found and name not in peaks]:
            places += (
                f", and has no peak from 4 to 14 Hz in {listed(flat) if len(flat) <= _MOST_NAMED else 'the others'}"
            )
    return f"{start} peaks {places} ({count(people, 'person', 'people')})."
