"""Each person's two recordings, of two visits or two conditions, and the design that compares them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from eegcohort.comparison.design import (
    Contrast,
    GroupDesign,
    design_groups,
    differing_keys,
    missing_covariate_notes,
    people_with,
)
from eegcohort.core.arrays import FloatArray
from eegcohort.core.conditions import read_condition, spoken
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import FEWEST_COMPARED, visit_key
from eegcohort.quality.confounds import Confounder, confound_notes, find_confounders, is_about_acquisition
from eegcohort.selection import CohortFilter
from eegcohort.stats.design import INSEPARABLE, variable_columns
from eegcohort.stats.regression import LinearModel
from eegcohort.store.queries import PREFIX, acquisition_of, recordings_with_verdicts
from eegcohort.store.reader import Store

_LEAST_TURNED = 0.1  # of the people; fewer may be slips in the dates
_OTHER = "other."  # before the columns of a person's other recording


@dataclass
class PairedDesign:
    """People who are compared with themselves."""

    people: pd.DataFrame  # one recording of each person, with the ``first_id`` and ``second_id`` of the two compared
    covariates: FloatArray | None = None  # first minus second
    adjusted_for: list[str] = field(default_factory=list)
    confounded_with: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    confounders: list[Confounder] = field(default_factory=list)

    def including(self, *columns: FloatArray) -> "PairedDesign":
        """The design with further covariates."""
        given = columns if self.covariates is None else (self.covariates, *columns)
        return replace(self, covariates=np.column_stack(given) if given else None)


def across_conditions(within: tuple[str, str] | None) -> bool:
    """Whether two names are conditions rather than visits."""
    return within is not None and all(map(read_condition, within))


def side_names(within: tuple[str, str]) -> tuple[str, str]:
    """Two visits or conditions as a sentence names them."""
    first, second = (spoken(read_condition(name) or name) if across_conditions(within) else name for name in within)
    return (f"visit {first}" if first.isdecimal() else first), (f"visit {second}" if second.isdecimal() else second)


def side_stores(store: Store, within: tuple[str, str]) -> tuple[Store, Store]:
    """Where each side's values are."""
    return (store.on(within[0]), store.on(within[1])) if across_conditions(within) else (store, store)


def shared_visits(recordings: pd.DataFrame) -> list[str]:
    """The visits, in order, that enough returning people have: by label where most share labels, else by number."""
    visits = recordings.drop_duplicates(["subject_id", "visit"])
    visits = visits[visits.duplicated("subject_id", keep=False)]
    labelled = visits.groupby("session")["visit"].agg(["size", "mean"]).query(f"size >= {FEWEST_COMPARED}")
    if len(labelled) > 1 and labelled["size"].sum() > len(visits) / 2:
        return sorted(labelled.index, key=lambda label: (labelled["mean"][label], visit_key(label)))
    sizes = visits["visit"].value_counts().sort_index()
    names = [f"visit {number}" for number in sizes.index[sizes >= FEWEST_COMPARED]]
    return names if len(names) > 1 else []


def design_pairs(store: Store, recordings: pd.DataFrame, contrast: Contrast) -> PairedDesign | GroupDesign:
    """The design of a contrast ``within`` people. Its filters are put to the second visit named, the baseline."""
    assert contrast.within
    names = side_names(contrast.within)
    if across_conditions(contrast.within):
        own_is_first = read_condition(contrast.within[0]) == store.condition
        stores = side_stores(store, contrast.within)
        own, others = recordings, recordings_with_verdicts(stores[own_is_first])
        same = stores[0] is stores[1]
    else:
        own_is_first, (others, own) = False, (_at_visit(recordings, name) for name in contrast.within)
        same = own.index.equals(others.index)
    if same:
        raise SettingsError(f"Both sides of the comparison are {names[0]}. Name two different visits or conditions.")
    chosen = own.loc[own.index.isin([at for side in (contrast.a, contrast.b) if side for at in side.apply(own).index])]
    quality = contrast.a.quality if contrast.a.quality != "excluded" else "all"
    pairs = _pair(chosen, CohortFilter(quality=quality).apply(others), stores_differ=across_conditions(contrast.within))
    ids = [pairs["recording_id"], pairs[f"{_OTHER}recording_id"]]
    pairs = pairs.assign(first_id=ids[not own_is_first], second_id=ids[own_is_first], in_a=True)
    if len(pairs) < FEWEST_COMPARED:
        raise SettingsError(
            f"Comparing {names[0]} with {names[1]} needs {FEWEST_COMPARED} people who have both; {len(pairs)} of these "
            "people do. Choose others, or widen the filter."
        )
    notes = []
    if alone := chosen["subject_id"].nunique() - len(pairs):
        notes.append(f"People with {names[not own_is_first]} but not {names[own_is_first]} ({alone:,}) are left out.")
    moved = pairs["site"].fillna("") != pairs[f"{_OTHER}site"].fillna("")
    confounded = (~moved).sum() < FEWEST_COMPARED
    if confounded:
        notes.append(
            warning(
                "site_confounded",
                f"The site or device changes between {names[1]} and {names[0]} for nearly everyone. The differences "
                "include those between the sites, and get no interval, p or q.",
            )
        )
    elif moved.any():
        notes.append(f"People whose site or device changes between the two ({moved.sum():,}) are left out.")
        pairs = pairs[~moved]
    design: PairedDesign | GroupDesign
    if contrast.b is None:
        design = _adjusted(pairs, contrast.adjust, 1 if own_is_first else -1)
    else:
        design = design_groups(pairs, contrast.a, contrast.b, contrast.adjust)
    if not across_conditions(contrast.within):
        _adjust_for_period(design)
    design.notes[:0] = [*notes, *swapped_condition_notes(design.people, contrast)]
    design.confounded_with += ["site"] * bool(confounded and "site" not in design.confounded_with)
    design.people = design.people.loc[:, ~design.people.columns.str.startswith(_OTHER)]
    return design


def crossover(turned: int, people: int) -> tuple[bool, list[str]]:
    """Whether so many people's visits in another order tell a period's effect from the visits'; and what to say."""
    if (fewer := min(turned, people - turned)) >= FEWEST_COMPARED:
        text = "People had their visits in different orders, as in a crossover, so the period is adjusted for."
        doubt = f"{text} The result rests on the {fewer:,} in the rarer order. Check their dates."
        return True, [warning("visits_turned", doubt) if fewer < _LEAST_TURNED * people else text]
    text = f"{count(fewer, 'person', 'people')} had the visits in another order, too few to adjust for. Check dates."
    return False, [warning("visits_turned", text)] if fewer else []


def _adjust_for_period(design: "Design") -> None:
    order = np.sign(design.people[f"{_OTHER}visit"] - design.people["visit"]).to_numpy(float)[:, None]
    crossed, notes = crossover(int((order < 0).sum()), len(order))
    design.notes += notes
    if crossed and isinstance(design, PairedDesign):
        design.covariates = design.including(order).covariates
        design.adjusted_for.append("period")
    elif crossed and isinstance(design, GroupDesign) and not design.adjust("period", order):
        design.confounded_with.append("period")


def swapped_condition_notes(people: pd.DataFrame, contrast: Contrast) -> list[str]:
    """A warning if any of the recordings compared may be of the other condition."""
    flagged = people.filter(["looks_swapped", f"{_OTHER}looks_swapped"]).eq(True).any(axis=1)
    if (names := people.loc[flagged, "subject_id"]).empty:
        return []
    effect = "shrinks the differences" if across_conditions(contrast.within) else "may mix the two conditions"
    who = f"{count(len(names), 'person', 'people')} ({some(names, 5)})"
    return [
        warning(
            "conditions_swapped",
            f"Eyes closed and eyes open look swapped for {who}. They are compared as labelled, which {effect}.",
        )
    ]


def _at_visit(recordings: pd.DataFrame, name: str) -> pd.DataFrame:
    """The recordings with that label, or else of the visit with that number."""
    labels = recordings["session"].astype("str")
    if (labels == name).any():
        return recordings[labels == name]
    if (alike := labels.str.casefold().str.removeprefix("ses-") == name.casefold().removeprefix("ses-")).any():
        return recordings[alike]
    if (number := re.fullmatch(r"(?:visit ?)?(\d+)", name.casefold())) and (
        ranked := recordings["visit"] == int(number[1])
    ).any():
        return recordings[ranked]
    visits = shared_visits(recordings)
    remedy = f"The visits are: {some(visits, 20)}." if visits else "Too few people have repeat visits."
    raise SettingsError(f"There is no visit “{name}”. {remedy} Name two visits, or eyes-closed and eyes-open.")


def _pair(own: pd.DataFrame, others: pd.DataFrame, stores_differ: bool) -> pd.DataFrame:
    """A row a person. Two conditions come from the first visit that has both."""
    pairs = own.merge(others.add_prefix(_OTHER), left_on="subject_id", right_on=f"{_OTHER}subject_id")
    if stores_differ:
        pairs = pairs[pairs["condition_pair"].eq(pairs[f"{_OTHER}condition_pair"]).fillna(False)]
    else:
        pairs = pairs[pairs["recording_id"] != pairs[f"{_OTHER}recording_id"]]
    return pairs.sort_values(["visit", f"{_OTHER}visit"], kind="stable").drop_duplicates("subject_id")


def _adjusted(pairs: pd.DataFrame, adjust: Sequence[str], sign: int) -> PairedDesign:
    """Only a variable that changes between the two recordings can explain their difference."""
    design, changing = PairedDesign(pairs), []
    for column in adjust:
        ours, theirs = (pairs[name].astype(object) for name in (column, _OTHER + column))
        known = ours.notna() & theirs.notna()
        if known.any() and (ours == theirs)[known].all():
            design.notes.append(f"A person's {column.removeprefix(PREFIX)} is the same in both, so it cancels out.")
            continue
        marked = design.people.assign(**{column: design.people[column].where(known)})
        design.people, design.notes = (
            people_with(marked, column),
            design.notes + missing_covariate_notes(marked, column),
        )
        changing.append(column)
    for column in changing:
        name, both = column.removeprefix(PREFIX), pd.concat([design.people[column], design.people[_OTHER + column]])
        change = sign * np.subtract(*np.split(variable_columns(both), 2))
        wider = change if design.covariates is None else np.column_stack([design.covariates, change])
        if LinearModel(np.vstack([wider, -wider])).tolerance(np.repeat([1.0, -1.0], len(wider))) < INSEPARABLE:
            design.confounded_with.append(name)
            design.notes.append(
                warning("covariate_confounded", f"{name} changes alike in everyone, so it may explain any difference.")
            )
        else:
            design.covariates = wider
            design.adjusted_for.append(name)
    return design


Design = GroupDesign | PairedDesign


def between_sites(contrast: Contrast, design: Design) -> bool:
    """Whether the groups are sites. The question is then what harmonization left."""
    return not contrast.within and isinstance(design, GroupDesign) and "site" in design.defined_by


def design_contrast(store: Store, recordings: pd.DataFrame, contrast: Contrast) -> Design:
    """Who is compared, and what is adjusted for, among `recordings_with_verdicts`."""
    design: Design
    if contrast.within:
        design = design_pairs(store, recordings, contrast)
    else:
        design = design_groups(recordings, contrast.a, contrast.b or CohortFilter(), contrast.adjust)
        design.notes += swapped_condition_notes(design.people, contrast)
    _judge_acquisition(store, contrast, design)
    return design


def _judge_acquisition(store: Store, contrast: Contrast, design: Design) -> None:
    """Add the design's confounders and their notes, unless the acquisition itself is what is compared."""
    people = design.people
    if contrast.within:
        sides = zip(side_stores(store, contrast.within), ("first_id", "second_id"), strict=True)
        rows = pd.concat([acquisition_of(side, people[ids]) for side, ids in sides], ignore_index=True)
    else:
        rows = acquisition_of(store, people["recording_id"]).reset_index(drop=True)
    keys = differing_keys(contrast.a, contrast.b) if contrast.b else set()
    if design.confounded_with or (keys and all(is_about_acquisition(key, rows) for key in keys)):
        return
    if isinstance(design, GroupDesign):
        design.confounders = find_confounders(rows, design.in_a.astype(float), design.matrix.columns)
    else:
        given = np.zeros((len(people), 1)) if design.covariates is None else design.covariates
        design.confounders = find_confounders(rows, np.ones(len(people)), given, across_conditions(contrast.within))
    names = " and ".join(side_names(contrast.within) if contrast.within else contrast.names)
    design.notes += confound_notes(
        design.confounders,
        "{}, in {} but not alike in {},".format(names, *contrast.names) if contrast.within and contrast.b else names,
    )
