"""A comparison in words: its finding, its notes and its method."""

from collections.abc import Iterator, Sequence

import pandas as pd

from eegcohort.comparison.design import LEVEL, Contrast
from eegcohort.comparison.pairs import Design, PairedDesign, across_conditions, between_sites, side_names
from eegcohort.core.catalog import MEASURES, measure_label
from eegcohort.core.notes import count, listed, some, warning
from eegcohort.quality.confounds import Confounder, causes
from eegcohort.stats.comparison import PRESENCE, SIZE
from eegcohort.stats.multiplicity import FORMING_P, PERMUTATIONS
from eegcohort.store.reader import Store

TWO_PART_METHOD = (
    "Features in which zero means that there is no value were analysed in two parts: the size of the other values, as "
    "above, and the presence of a value, by the score test in a linear probability model with the same terms. Each "
    "part counted as a test."
)


def comparison_finding(table: pd.DataFrame, contrast: Contrast, design: Design) -> str:
    """How many features differ."""
    if isinstance(design, PairedDesign):
        sides = "{} and {}".format(*side_names(contrast.within or ("", ""))) + f" ({len(design.people):,} people)"
    else:
        sides = f"{contrast.names[0]} ({design.sizes[0]:,} people) and {contrast.names[1]} ({design.sizes[1]:,})"
    if design.confounded_with:
        what = "group" if contrast.b else "condition" if across_conditions(contrast.within) else "visit"
        return f"This design cannot tell {what} from {listed(design.confounded_with, 'or')}, so {sides} are not tested."
    aside = table[table["confounded_by"].notna() & table["q"].isna()]
    if not (tested := table.loc[table["q"].notna(), "feature"].nunique()):
        if len(aside):
            why = _causes(aside, design.confounders)
            return f"No feature is tested between {sides}, as their recordings differ in {why}."
        return "No feature has enough values in both groups to compare them."
    passed = table[table["q"] < LEVEL]
    differing = passed["feature"].nunique()
    found, verb = f"{differing:,} of {count(tested, 'feature')}", "differs" if differing == 1 else "differ"
    if contrast.within and contrast.b:
        found, verb = "From {1} to {0}, the changes in ".format(*side_names(contrast.within)) + found, "differ"
    sentence = f"{found} {verb} between {sides}, at a false discovery rate of {LEVEL:.0%}"
    if differing and (table["part"] == PRESENCE).any():
        in_presence = (passed["part"] == PRESENCE).sum()
        sentence += f": {len(passed) - in_presence:,} in size, and {in_presence:,} in whether there is a value"
    return f"{sentence}{acquisition_clauses(table, design.confounders)}."


def acquisition_clauses(table: pd.DataFrame, confounders: Sequence[Confounder]) -> str:
    """The end of a finding: what was set aside, and what adjusting explained."""
    sentence, aside = "", table[table["confounded_by"].notna() & table["q"].isna()]
    if len(aside):
        more = count(aside["feature"].nunique(), "more is", "more are")
        sentence += f"; {more} set aside, as the recordings differ in {_causes(aside, confounders)}"
    explained = table[table["confounded_by"].notna() & (table["q_unadjusted"] < LEVEL) & (table["q"] >= LEVEL)]
    if number := explained["feature"].nunique():
        sentence += f"; {number:,} more would differ without adjusting for {_causes(explained, confounders)}"
    return sentence


def _causes(rows: pd.DataFrame, confounders: Sequence[Confounder]) -> str:
    """What confounds these rows. Where something cannot be adjusted for, that is the cause."""
    named = {name for names in rows["confounded_by"].unique() for name in names.split(", ")}
    found = [own for own in confounders if own.name in named and own.uneven]
    found = [own for own in found if not own.separable] or found if rows["q"].isna().all() else found
    return causes(found)


def gain_sentence(decibels: pd.Series) -> str:
    """Whether one factor would explain the differences in power. ``decibels`` has each channel's, indexed by band."""
    if decibels.index.nunique() < 2:
        return ""
    usual, by_band = decibels.median(), decibels.groupby(level=0).median()
    if not ((by_band / usual).between(0.5, 2).all() and (decibels * usual > 0).mean() >= 0.9):
        return ""
    return (
        f"Power is about {abs(usual):.1f} dB {'higher' if usual > 0 else 'lower'} at all frequencies and channels: an "
        f"amplifier's gain of {10 ** (usual / 20):.2g} would do this, and so could the brain or the skull."
    )


def poor_fit_notes(table: pd.DataFrame, poor: pd.DataFrame) -> list[str]:
    """A warning if any of the ``poor`` features differ."""
    if (found := table.loc[(table["q"] < LEVEL) & table["feature"].isin(poor["feature"]), "feature"]).empty:
        return []
    text = f"The spectral fit is poor in over a quarter of the people, so these are uncertain: {some(found, 3)}."
    return [warning("poor_fit", text, found)]


def clearest(described: pd.DataFrame, contrast: Contrast) -> str:
    """The two measures that differ most clearly, and where; empty if none does."""
    found = described[(described["cluster_p" if "cluster_p" in described else "q"] < LEVEL) & ~described["poor_fit"]]
    alike = [rows for _, rows in found.groupby(["kind", found["g"] > 0], sort=False)]
    # Ratios restate the band powers, and the best of a thousand connections is seldom what sets a group apart.
    alike.sort(key=lambda rows: (rows["connection"].iloc[0], rows["family"].eq("ratio").any()))
    words = ("more rise, or less fall, in", "more fall, or less rise, in")
    words = words if contrast.within and contrast.b else ("higher", "lower")
    phrases = [f"{words[int(rows['g'].iloc[0] < 0)]} {_measure_and_place(rows)}" for rows in alike[:2]]
    side = contrast.names[0] if contrast.b or not contrast.within else side_names(contrast.within)[0]
    return f"Above all, {side} shows {listed(phrases)}." if phrases else ""


def _measure_and_place(rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    if first["measure"] not in MEASURES:
        name = first["title"]
    elif not (name := measure_label(first["measure"])).startswith(("Higuchi", "Lempel")):
        name = name[0].lower() + name[1:]
    if first["measure"] in MEASURES and isinstance(first["band"], str):
        band = first["band"].replace("_", " ")
        name = f"relative {band} power" if first["measure"] == "relative_power" else f"{band} {name}"
    if first["part"] == PRESENCE and first["measure"] in MEASURES:
        name = f"presence of {name}"
    if first["connection"]:
        return f"{name} ({count(len(rows), 'connection')})"
    if (placed := rows[rows["mapped"]]).empty:
        return f"{name} ({first['channel'].replace('_', ' ')})" if isinstance(first["channel"], str) else name
    return f"{name} ({('most ' if len(placed) > 1 else '')}at {placed['channel'][placed['g'].abs().idxmax()]})"


def cluster_sentence(clusters: pd.DataFrame) -> str:
    """How many clusters pass."""
    found = clusters[clusters["p"] < LEVEL]
    if found.empty:
        return "The cluster test finds nothing."
    where = count(found["title"].nunique(), "measure")
    return f"The cluster test finds {count(len(found), 'cluster')} of channels, in {where}."


def value_notes(store: Store, table: pd.DataFrame, contrast: Contrast, design: Design) -> Iterator[str]:
    """What limits the values that were compared."""
    picked = [found.label for side in (contrast.a, contrast.b) if side for found in side.measured.values()]
    if _differ_in_a_feature(contrast):
        yield warning(
            "chosen_by_feature",
            "The groups are chosen by a feature, so it and those related to it are bound to differ.",
        )
    elif contrast.within and picked:
        yield warning(
            "regression_to_mean",
            "People are chosen by a feature of one recording, so regression to the mean will look like change.",
        )
    elif picked:
        yield warning(
            "chosen_by_feature",
            f"The filter picks people by {listed(list(dict.fromkeys(picked)))}, which itself changes the difference in "
            "that feature and in those related to it.",
        )
    if len(two_part := table.loc[table["part"] == SIZE, "feature"]):
        yield (
            f"In {count(len(two_part), 'feature')}, 0 means that there is no value ({some(two_part, 3)}). Size is "
            "compared among the people who have one, and presence among everyone."
        )
    if between_sites(contrast, design):
        if design.people["site_adjustment"].isin(["fitted", "calibrated"]).all():
            yield "Values are harmonized, so this shows only what harmonization left of the difference between sites."
        else:
            yield warning(
                "site_unadjusted",
                "Not all of these sites are harmonized, so their equipment may explain any difference.",
            )
    coded = store.table("coded_values", ["recording_id", "feature"], variable=None)
    coded = coded[coded["recording_id"].isin(design.people["recording_id"]) & coded["feature"].isin(table["feature"])]
    if len(coded):
        names = some(coded["feature"].unique(), 3)
        yield f"Missing-value codes such as -999 ({len(coded):,}) are left out, in {names}."
    if not design.confounded_with and len(
        untested := table.loc[table["p"].isna() & table["confounded_by"].isna(), "feature"].mask(
            table["part"] == PRESENCE, table["label"]
        )
    ):
        yield f"Features that are constant, or have too few values in a group, are not tested: {some(untested, 3)}."
    yield from study_notes(store)
    if contrast.within:
        return
    if not store.stage("norms").done:
        yield "This store has no norms, so differences are in each feature's own unit."
    elif len(plain := table.loc[~table["in_z"] & table["difference"].notna() & (table["part"] != PRESENCE), "feature"]):
        yield f"Where these people have no z, the difference is in their own residual SDs: {some(plain, 3)}."


def study_notes(store: Store) -> Iterator[str]:
    """What holds for any test of this store's features."""
    if store.settings.hypotheses:
        yield "This is exploratory: the study's own hypotheses are tested apart."
    if store.info["simulated"] == "true":
        yield "The data are simulated."


def _differ_in_a_feature(contrast: Contrast) -> bool:
    a, b = contrast.a, contrast.b or contrast.a
    return any(a.chosen.get(key) != b.chosen.get(key) for key in (*a.measured, *b.measured))


def comparison_method(contrast: Contrast, design: Design, in_z: bool) -> str:
    """What was done, for a paper."""
    terms = ["a natural spline of log age" if name == "age" else name for name in design.adjusted_for]
    first, second = side_names(contrast.within or ("", ""))
    errors = "Standard errors allow for unequal variance (HC2, with Bell–McCaffrey degrees of freedom). "
    if isinstance(design, PairedDesign):
        test = f"a regression of the difference on the change in {listed(terms)}" if terms else "a paired t test"
        ranks = "" if terms else ", and heavy-tailed differences as signed normal scores of their ranks"
        errors *= bool(terms)
        fitted = (
            f"In {len(design.people):,} people, each feature's raw values were compared between {first} and {second} "
            f"by {test}. Differences that grew with a person's level were taken as log ratios{ranks}. The effect size "
            "is the mean difference over the SD of the differences, with Hedges' correction."
        )
    elif contrast.within:
        fitted = (
            f"Each person's change in each feature's raw values, {first} minus {second}, was regressed on "
            f"{listed(['group', *terms])}. Changes that grew with a person's level were taken as log ratios, and "
            "skewed or heavy-tailed ones as normal scores of their ranks within sites."
        )
    else:
        unit = "z" if in_z else "the units of the feature"
        fitted = (
            f"Each feature was regressed on {listed(['group', *terms])}, using each person's first recording in "
            "their group. Features with skewed or heavy-tailed residuals were taken as logarithms, or else as normal "
            f"scores of their ranks within sites. Differences are given in {unit}."
        )
    if design.confounded_with:
        return fitted
    fitted = " ".join([fitted, *acquisition_method(design.confounders)])
    return (
        f"{fitted} {errors}The false discovery rate was controlled by the Benjamini–Hochberg procedure, weighted to "
        "give each family of measures an equal share."
    )


def acquisition_method(confounders: Sequence[Confounder]) -> list[str]:
    """A sentence for a paper, if any feature was judged against the acquisition."""
    if not (names := dict.fromkeys(own.name for own in confounders if any(own.reach))):
        return []
    return [
        f"The acquisition ({listed(names)}) was adjusted for in the features that it could affect; where it could not "
        "be separated from the contrast, those were not tested."
    ]


def cluster_method(design: Design) -> str:
    """What the cluster test did, for a paper."""
    flips = min(PERMUTATIONS, 2 ** min(len(design.people) - 1, 30))
    return (
        f"Neighbouring channels (Delaunay triangulation) with p < {FORMING_P} and one sign formed a cluster. Its sum "
        f"of t was compared with the largest over all channels and measures in {flips:,} sign flips of the residuals "
        "under the null model."
    )
