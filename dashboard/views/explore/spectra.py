"""Mean spectra by group."""

import pandas as pd

from analysis.core.montage import region
from analysis.core.wording import count, listed
from analysis.stats.mean_curves import mean_curves, spectral_peak, without_notches
from analysis.store.queries.spectra import spectra, spectrum_channels, spectrum_kind
from dashboard.charts.spectra import notch_note, spectra_by_group
from dashboard.page import Page
from dashboard.views.explore import choices

_ALL = "all"
_AXES = {"log": "Log", "linear": "Linear"}
_MOST_NAMED = 4


def draw_spectra(page: Page) -> None:
    [top] = page.columns(1)
    row, kind = page.row(), spectrum_kind(page.store) or "absolute"
    where, channels = _choose_channels(row)
    colour, split = choices.choose_colour(row), choices.choose_split(row)
    log_frequency = row.choose("axis", "Frequency axis", _AXES) == "log"
    shown = page.recordings
    labels = shown[["subject_id"]].assign(
        colour=choices.names_of(colour, shown.index).replace("", "Everyone"), panel=choices.names_of(split, shown.index)
    )
    power = spectra(page.store, shown["recording_id"].tolist(), channels)
    labels = labels.set_axis(shown["recording_id"]).loc[power.index]
    if power.empty:
        top.text(
            f"None of these recordings has a spectrum {where}. Choose other channels, or widen the filter.", "info"
        )
        return
    colours = choices.colours_for(page, colour) if colour else {"Everyone": choices.colours_for(page, None)[""]}
    whole = mean_curves(power, labels["colour"], labels["subject_id"])
    if whole.empty:
        top.text("These recordings have too few frequencies in common. Filter to one site.", "info")
        return
    top.finding(_finding(whole, list(colours), where, labels["subject_id"].nunique()))
    curves = whole.assign(panel="")
    if split:
        parts = {name: labels[labels["panel"] == name] for name in choices.present(split, labels["panel"])}
        curves = pd.concat(
            mean_curves(power.loc[own.index], own["colour"], own["subject_id"]).assign(panel=name)
            for name, own in parts.items()
        )
    drawn, notches = without_notches(curves)
    page.figure(spectra_by_group(drawn, colours, kind, log_frequency, 450), "spectra")
    text = "Lines are geometric means and bands their 95% intervals. A person’s recordings are averaged first. "
    text += "Nothing is adjusted for age" + " or harmonized over sites" * (shown["site"].nunique() > 1) + "."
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
