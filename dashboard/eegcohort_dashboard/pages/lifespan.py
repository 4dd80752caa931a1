"""Lifespan: what is normal at each age, and where the chosen people lie."""

from functools import partial

import pandas as pd

from eegcohort.core.arrays import is_among, positions
from eegcohort.core.notes import count
from eegcohort.core.study_design import first_visits
from eegcohort.norms.queries import curves_for, has_spectra, published_name
from eegcohort.stats.curves import FEWEST_AGES, FEWEST_PEOPLE, age_trend
from eegcohort.store.queries import feature_values
from eegcohort_dashboard.pages.lifespan_tabs import (
    amount,
    draw_at_age,
    draw_calibration,
    draw_method,
    draw_sample_size,
    draw_small_fans,
    draw_spectra,
)
from eegcohort_dashboard.view.methods import published_methods
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import axis_title, site_names
from eegcohort_dashboard.widgets.curves import AGE_TITLE, centile_fan, frame_values, people_on_strip, trend_figure
from eegcohort_dashboard.widgets.people import people_scatter, people_traces

_SEXES = {"all": "Everyone", "F": "Female", "M": "Male"}
_FIRST_CHOICES = ("alpha_peak", "exponent")
_SHOWN = ["recording_id", "subject_id", "visit", "site", "site_adjustment", "age", "sex", "subject_group"]
_FEW_PEOPLE = 100
_CHANCE_CHANGE = 6  # over √n, about two standard errors of a line's rise from end to end, in interquartile ranges
_HOVER = {"Centile": "centile", "Sex": "sex", "Group": "subject_group"}
_FIRST_CHOICE = "mean_frequency_alpha_O1"
_CURVE_SEXES = {"F": "Female", "M": "Male"}


def draw(page: Page) -> None:
    if not page.require("norms"):
        return
    if norms := published_name(page.store):
        draw_published(page, norms)
        return
    fits = page.store.table("norm_fits", ["feature", "reason", "mace", "n_held_out", "age_high"])
    by_age = bool(fits["age_high"].notna().any())
    features = page.store.table("features")
    normed = features[is_among(features["feature"], fits.loc[fits["reason"].isna(), "feature"])]
    (opening,) = page.columns(1)
    feature = page.pick_feature(features, first_choice(normed))
    fit = page.store.table("norm_fits", feature=feature["feature"]).iloc[0]
    values = feature_values(page.store, [feature["feature"]]).set_index("recording_id")
    if fit["zero_share"] > 0:  # the published ComBat moves the zeros, and the norm does not follow
        values.loc[values["raw"] == 0, "harmonized"] = 0
    values = values[["harmonized", "centile"]]
    people = _with_values(page.recordings[_SHOWN], values, by_age)
    y_title = axis_title(feature["label"], feature["unit"])
    own: list[PageTab] = []
    sex = None

    if pd.notna(fit["reason"]):
        opening.finding(f"{feature['label']} has no norm. {fit['reason']}")
        if by_age:
            _draw_without_norm(page, people, y_title)
    elif not by_age:
        _draw_age_free(opening, page, feature, fit, people, y_title)
    else:
        sex, log_age = _choose_view(page, fit)
        curves = curves_for(page.store, feature["feature"], sex)
        people = people[people["sex"] == sex] if sex else people
        opening.finding(_finding(feature, fit["n"], curves, people, sex))
        off_axis = (people["age"] == 0) & log_age
        people = people[~off_axis]
        _draw_fan(page, fit, curves, people, y_title, sex, log_age)
        if off_axis.any():
            page.text(f"A log axis has no place for the {count(off_axis.sum(), 'recording')} at age 0.", "info")
        own = [
            PageTab(
                "age",
                "At one age",
                partial(draw_at_age, feature=feature, normed=normed, curves=curves, sex=sex),
                ("at_age",),
            ),
            PageTab("trend", "Group trend", lambda area: _draw_trend(area, people, values, y_title, log_age)),
            PageTab(
                "features",
                "Other features",
                partial(draw_small_fans, feature=feature, normed=normed, sex=sex, log_age=log_age),
            ),
        ]
    page.tabs(
        *own,
        PageTab("spectra", "Spectra", partial(draw_spectra, sex=sex)) if by_age and has_spectra(page.store) else None,
        PageTab(
            "calibration",
            "Calibration",
            partial(draw_calibration, fit=fit, fits=fits.merge(features[["feature", "label"]])),
        ),
        PageTab("sample", "Sample size", draw_sample_size) if by_age else None,
    )
    draw_method(page, fit)


def first_choice(features: pd.DataFrame) -> str:
    """A feature whose course over life is well known, at the back of the head."""
    known = features["measure"].map({measure: rank for rank, measure in enumerate(_FIRST_CHOICES)})
    ranks = pd.DataFrame({"known": known, "elsewhere": features["channel"] != "O1"})
    return features.loc[ranks.sort_values(["known", "elsewhere"]).index[0], "feature"]


def _with_values(recordings: pd.DataFrame, values: pd.DataFrame, by_age: bool = True) -> pd.DataFrame:
    at = positions(recordings["recording_id"], values.index)
    found = values.iloc[at[at >= 0]].set_axis(recordings.index[at >= 0])
    return pd.concat([recordings[at >= 0], found], axis=1).dropna(subset=["harmonized", *["age"] * by_age])


def _draw_age_free(
    opening: Page, page: Page, feature: pd.Series, fit: pd.Series, people: pd.DataFrame, y_title: str
) -> None:
    curves = curves_for(page.store, feature["feature"], None)
    value = curves.set_index("centile")["value"]
    median = amount(value[50], value[75] - value[25], feature["unit"])
    opening.finding(f"{feature['label']}: the reference has no ages, and its median is {median}{_outside(people)}.")
    hover = {label: column for label, column in _HOVER.items() if people[column].notna().any()}
    figure = people_on_strip(curves, people, page.site_colours, y_title, hover)
    frame_values(figure, curves, people["harmonized"])
    page.figure(figure, "centile-fan", opens="subject")
    page.text(
        f"Bands: the 2.5th to 97.5th, 5th to 95th and 25th to 75th centiles of {fit['n']:,} reference people"
        f"{(', midway between the sexes' if fit['sex_term'] else '')}. They do not follow the filter; the points do.",
        "caption",
        hint="Click a point to open that person.",
    )
    page.text(
        "People are placed among the reference without an age term, so a deviation may be one of age. "
        + (f"With {fit['n']} people, the outer centiles are rough. " if fit["n"] < _FEW_PEOPLE else "")
        + "Add an age column to a participants table for curves by age.",
        "warning",
    )


def _choose_view(page: Page, fit: pd.Series) -> tuple[str | None, bool]:
    """The sex shown, or None for everyone; and whether age is on a log axis."""
    areas = iter(page.columns([2, 2, 3]))
    sex = "all"
    if page.everyone["sex"].notna().any() or fit["sex_term"]:
        present = page.recordings["sex"].unique()
        sex = next(areas).choose("curve_sex", "Show", _SEXES, str(present[0]) if len(present) == 1 else "all")
    wide = fit["age_low"] > 0 and fit["age_high"] >= 6 * fit["age_low"]
    axis = next(areas).choose("age_axis", "Age axis", {"linear": "Linear", "log": "Log"}, "log" if wide else "linear")
    return None if sex == "all" else sex, axis == "log"


def _finding(feature: pd.Series, n: int, curves: pd.DataFrame, people: pd.DataFrame, sex: str | None) -> str:
    whose = f" in {_SEXES[sex].lower()}s" if sex else ""
    course = f"{feature['label']}{whose}: the median {_course(curves, n, feature['unit'])}"
    return f"{course}{_outside(people)}."


def _outside(people: pd.DataFrame) -> str:
    centiles = people["centile"].dropna()
    outside = ~centiles.between(5, 95)
    if len(centiles) >= 20:
        return f"; {outside.mean():.0%} of {len(centiles):,} recordings lie outside the 5th to 95th centiles"
    return f"; recordings outside the 5th to 95th centiles: {outside.sum()} of {len(centiles)}" if len(centiles) else ""


def _course(curves: pd.DataFrame, n: int, unit: str | None) -> str:
    """The median's path in words. A change that is small, or that chance could give in ``n`` people, is not named."""
    wide = curves.pivot(index="age", columns="centile", values="value")
    median, iqr = wide[50], (wide[75] - wide[25]).median()
    notable = iqr * max(1 / 3, _CHANCE_CHANGE / n**0.5)
    first, last, top, bottom = median.index[0], median.index[-1], median.idxmax(), median.idxmin()

    def at(age: float, lead: str = "") -> str:
        return f"{amount(median[age], iqr, unit)} at {lead}{age:g}"

    if median[top] - median[bottom] <= notable:
        usual = amount(median.median(), iqr, unit)
        return f"is about {usual}, with no clear change from age {first:g} to {last:g}"
    peak, dip = median[top] - median[[first, last]].max(), median[[first, last]].min() - median[bottom]
    if max(peak, dip) > notable or abs(median[last] - median[first]) <= notable:
        turn, verbs = (top, ("rises", "falls")) if peak > dip else (bottom, ("falls", "rises"))
        return f"{verbs[0]} from {at(first, 'age ')} to {at(turn)}, then {verbs[1]} to {at(last)}"
    return f"{'rises' if median[last] > median[first] else 'falls'} from {at(first, 'age ')} to {at(last)}"


def _draw_fan(
    page: Page, fit: pd.Series, curves: pd.DataFrame, people: pd.DataFrame, y_title: str, sex: str | None, log_age: bool
) -> None:
    hover = {label: column for label, column in _HOVER.items() if people[column].notna().any()}
    points = people_traces(people, "age", "harmonized", page.site_colours, AGE_TITLE, y_title, hover)
    unadjusted = set(site_names(people[people["site_adjustment"] == "unadjusted"]))
    for trace in points:
        if trace.name in unadjusted:
            trace.update(
                name=f"{trace.name} (unadjusted)", marker_symbol=f"{trace.marker.symbol}-open", showlegend=True
            )
    by_sex = ("F", "M") if fit["sex_term"] and not sex else ()
    medians = {f"{_SEXES[each]} median": curves_for(page.store, fit["feature"], each) for each in by_sex}
    figure = centile_fan(curves, y_title, log_age, points, medians)
    figure.layout.height = 460
    hidden = frame_values(figure, curves, people["harmonized"])
    page.figure(figure, "centile-fan", opens="subject")
    sentences = [
        f"Bands: the 2.5th to 97.5th, 5th to 95th and 25th to 75th centiles of {fit['n']:,} reference people"
        + (", midway between the sexes." if by_sex else "." if fit["sex_term"] else ", with no term for sex."),
        "They do not follow the filter; the points do."
        if points
        else "No recording under this filter has both an age and a value.",
        (f"Exact zeros, {fit['zero_share']:.0%} of the values, share one centile." if fit["zero_share"] else ""),
        (f"Far values out of view: {hidden}; double-click the figure to see them." if hidden else ""),
    ]
    page.text(
        " ".join(filter(None, sentences)), "caption", hint=("Click a point to open that person." if points else "")
    )
    if fit["n"] < _FEW_PEOPLE:
        rough = "read the outer centiles, and all curves at ages with few points, as rough"
        page.text(f"These norms rest on {fit['n']} people, so {rough}.", "warning")


def _draw_without_norm(page: Page, people: pd.DataFrame, y_title: str) -> None:
    if people.empty:
        page.text("No recording under this filter has both an age and a value.", "info")
        return
    page.heading("Values by age", "filter")
    figure = people_scatter(people, "age", "harmonized", page.site_colours, AGE_TITLE, y_title)
    page.figure(figure, "values-by-age", opens="subject")


def _draw_trend(page: Page, people: pd.DataFrame, values: pd.DataFrame, y_title: str, log_age: bool) -> None:
    page.heading("Trend of this group", "filter")
    group = _trend(people)
    if group is None:
        page.text(f"A trend needs {FEWEST_PEOPLE} people of {FEWEST_AGES} ages, with values that differ.", "info")
        return
    trends = {f"This group ({people['subject_id'].nunique():,})": group}
    chosen = page.everyone["in_reference"] & (page.everyone["status"] == "included")
    reference = _with_values(page.everyone.loc[chosen, ["recording_id", "subject_id", "visit", "age"]], values)
    reference = reference[reference["age"] > 0] if log_age else reference
    scored = page.store.info["kind"] == "scored"
    if not scored and not reference.index.equals(people.index) and (whole := _trend(reference)) is not None:
        trends = {f"Whole reference ({reference['subject_id'].nunique():,})": whole, **trends}
    page.figure(trend_figure(trends, y_title, log_age), "group-trend")
    page.text("The mean by age with its 95% confidence band, from each person's first visit.", "caption")


def _trend(people: pd.DataFrame) -> pd.DataFrame | None:
    first = first_visits(people[["subject_id", "visit", "age", "harmonized"]])
    return age_trend(first["age"].to_numpy(), first["harmonized"].to_numpy())


def draw_published(page: Page, norms: str) -> None:
    """Nothing is known of such norms but their curves, so there are no checks of a fit."""
    (opening,) = page.columns(1)
    feature = page.pick_feature(page.scene.study.features, _FIRST_CHOICE)
    name, sex = feature["feature"], None
    if sexes := page.store.table("centile_curves", ["sex"], feature=name)["sex"].dropna().unique().tolist():
        sex = page.columns(3)[0].choose("curve_sex", "Show", {each: _CURVE_SEXES[each] for each in sorted(sexes)})
    curves = curves_for(page.store, name, sex)
    people = page.recordings.merge(feature_values(page.store, [name])).dropna(subset=["age", "harmonized"])
    people = people[people["sex"] == sex] if sex else people
    centiles = people["centile"].dropna()
    opening.finding(
        f"{feature['label']}: {(~centiles.between(5, 95)).sum():,} of {len(centiles):,} recordings lie outside the 5th "
        f"to 95th centiles of {norms}."
    )
    y_title, ages = axis_title(feature["label"], feature["unit"]), curves["age"]
    log_age = bool(0 < 6 * ages.min() <= ages.max() and (people["age"] > 0).all())
    points = people_traces(people, "age", "harmonized", page.site_colours, AGE_TITLE, y_title, {"Centile": "centile"})
    figure = centile_fan(curves, y_title, log_age, points)
    figure.layout.height = 460
    hidden = frame_values(figure, curves, people["harmonized"])
    page.figure(figure, "centile-fan", opens="subject")
    page.text(
        "Bands: the published 2.5th to 97.5th, 5th to 95th and 25th to 75th centiles."
        + (
            " A calibrated site's points are moved onto them; its centiles also allow for the calibration's error."
            if (people["site_adjustment"] == "calibrated").any()
            else ""
        )
        + (f" Far values out of view: {hidden}; double-click the figure to see them." if hidden else ""),
        "caption",
        hint=("Click a point to open that person." if points else ""),
    )
    page.fold("Method").text(" ".join(published_methods(page.store)))
