"""What a page is drawn from: the open store and its cache, which all viewers share, and one viewer's link."""

import copy
import re
import sys
import threading
from collections import ChainMap, Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached

from eegcohort.comparison.association import Quantity, own_quantities
from eegcohort.core.conditions import CLOSED, read_condition, spoken
from eegcohort.core.pages import PAGES
from eegcohort.core.study_design import natural_key
from eegcohort.norms.queries import unusualness
from eegcohort.selection import (
    FILTER_KEYS,
    RESERVED_KEYS,
    CohortFilter,
    Link,
    filter_options,
    is_filter_key,
    read_filter,
)
from eegcohort.store.queries import recordings_with_verdicts
from eegcohort.store.reader import Store
from eegcohort.store.unnamed import PartlyNamedStore
from eegcohort_dashboard.view.methods import methods
from eegcohort_dashboard.view.theme import category_colours, site_names

OTHER_BUILD = "It was made on another build of the store, so the numbers may differ."

_Result = TypeVar("_Result")
MOST_BYTES = 256 * 1024**2
_SAMPLED = 200  # items of a longer collection, whose others are taken to be as large
_OWN_COLUMN = ("Contrast", "Condition", "Filter")
_IN_NAME = ("Contrast", "Person", "Recording", "Condition")
_MOST_NAME_BYTES = 180  # file systems allow 255
_SIGNS = str.maketrans({"≥": " from ", "≤": " to ", "−": " minus "})


class Study:
    """One condition of a store with what every page needs from it, read once."""

    def __init__(self, store: Store, served: bool = False) -> None:
        """A store that is ``served`` is asked the same again and again, so its answers are kept too."""
        self.store, self._served = store, served
        self.memory = Memory()  # it goes with the study, so nothing kept serves another build, condition or report
        if served:
            store.recall = self.memory.recall
        self.title = store.settings.title or store.path.stem
        self.build = store.info["build_id"][:8]
        self.recordings = recordings = recordings_with_verdicts(store)
        # A filter and a colour hold in both conditions, also where one of them lacks a site or a group.
        both = pd.concat([recordings, recordings_with_verdicts(store.sibling)]) if store.sibling else recordings
        shared = {key: values for key, values in filter_options(both).items() if key in FILTER_KEYS}
        self.options = {**filter_options(recordings), **shared}
        self.site_colours, self.group_colours = (_colours(recordings, both, name) for name in ("site", "subject_group"))
        self.has_ages = bool(recordings["age"].notna().any())
        unadjusted = recordings[recordings["site_adjustment"] == "unadjusted"]
        self.unadjusted_sites = sorted(site_names(unadjusted).unique(), key=natural_key)
        # In a report, the random IDs of the people whom it is not about.
        self.outsiders = store.unnamed if isinstance(store, PartlyNamedStore) else frozenset()

    @property
    def condition_shown(self) -> str | None:
        """The condition in words. A store of eyes closed alone may only assume it, so it claims nothing."""
        store = self.store
        return spoken(store.condition).capitalize() if store.sibling or store.condition != CLOSED else None

    @cached_property
    def sibling(self) -> "Study | None":
        """The study of the other condition, if the store has one."""
        if self.store.sibling is None:
            return None
        other = Study(self.store.sibling, self._served)
        other.sibling = self
        return other

    def pairs(self, recording_ids: Sequence[str | None]) -> list[str]:
        """The other condition's recordings of the same visits."""
        own = self.recordings.loc[self.recordings["recording_id"].isin(recording_ids), ["subject_id", "condition_pair"]]
        return self.sibling.recordings.merge(own.dropna())["recording_id"].tolist() if self.sibling else []

    def under(self, link: Link) -> "Study":
        """The study of the link's condition; this one where the link names none, or one that the store lacks."""
        wanted = read_condition(link.get("condition"))
        return (wanted not in (None, self.store.condition) and self.sibling) or self

    @cached_property
    def methods(self) -> str:
        """What was done to the data, as a paragraph."""
        return methods(self.store)

    @cached_property
    def features(self) -> pd.DataFrame:
        """The ``features`` table."""
        return self.store.table("features")

    @cached_property
    def channels(self) -> pd.DataFrame:
        """The ``channels`` table."""
        return self.store.table("channels")

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The numbers and categories that are not features, by key."""
        return own_quantities(self.store, self.recordings)

    def derive(self, function: Callable[..., _Result], *arguments: Hashable) -> _Result:
        """``function(study, *arguments)``, worked out once for all visitors."""
        return self.memory.recall((function, arguments), lambda: function(self, *arguments))

    def flag(self, fact: str) -> bool:
        """Whether the store is ``simulated``, or ``anonymous``."""
        return self.store.info.get(fact) == "true"


def _colours(own: pd.DataFrame, both: pd.DataFrame, column: str) -> dict[str, str]:
    colours = category_colours(both.reset_index(drop=True), column)
    return {name: colours[name] for name in category_colours(own, column)}


@dataclass(eq=False)
class LinkState:
    """What a page has made of its link so far."""

    link_warnings: list[str] = field(default_factory=list)  # a sentence for each part of the link that does not apply
    rejected: dict[str, str] = field(default_factory=dict)  # the same for controls, by key; empty if not worth saying
    asked: set[str] = field(default_factory=set)  # the page's own parameters that it has read
    waiting: set[str] = field(default_factory=set)  # those of tabs that are not in sight
    settled: ChainMap[str, tuple[str, ...]] = field(default_factory=ChainMap)  # the values that it shows
    compares: bool = False  # whether the page has read a second filter
    followed: set[str] = field(default_factory=set)  # which of the filter and the whole link it has looked at

    def add(self, part: "LinkState") -> None:
        """Take in what a part of the page has read."""
        self.link_warnings += part.link_warnings
        self.rejected |= part.rejected
        self.asked |= part.asked
        self.waiting |= part.waiting
        self.settled.update(part.settled.maps[0])
        self.compares |= part.compares
        self.followed |= part.followed


class ViewState(LinkState):
    """One drawing of one page. It checks the link's parameters as controls ask for them, and keeps what they chose."""

    def __init__(self, study: Study, link: Link) -> None:
        super().__init__()
        self.study = study = study.under(link)
        self.link = link
        self._names: Counter[str] = Counter()
        # What is in sight, as far as the page is drawn: each `Page.state`, each picked feature, and the open tab.
        self.facts: dict[str, str | None] = {}
        self.picked: list[str] = []
        self.tab: str | None = None
        self._facts_before_tabs: dict[str, str | None] | None = None
        if (named := link.get("condition")) and read_condition(named) != study.store.condition:
            shown = spoken(study.store.condition)
            self.link_warnings.append(f"Condition: the store has no “{named}” recordings. This shows {shown} instead.")
            self.link = link.changed(condition=None)
        if study.store.sibling:
            self.settle("condition", study.store.condition)
        self._filter = self.read_filter()
        with_excluded = PAGES[link.page].with_excluded
        self._recordings = study.memory.recall(
            ("recordings", self.filter.key, with_excluded), lambda: self.filter.apply(study.recordings, with_excluded)
        )
        if link.get("build") not in (None, study.build):
            self.link_warnings.append(OTHER_BUILD)

    @property
    def link(self) -> Link:
        """The viewer's link."""
        self.followed.add("link")
        return self._link

    @link.setter
    def link(self, link: Link) -> None:
        self._link = link

    @property
    def filter(self) -> CohortFilter:
        """The cohort filter."""
        self.followed.add("filter")
        return self._filter

    @property
    def recordings(self) -> pd.DataFrame:
        """Those that pass the filter."""
        self.followed.add("filter")
        return self._recordings

    def given(self, key: str) -> tuple[str, ...]:
        """The link's values of one parameter."""
        return self._link.parameters.get(key, ())

    def context(self, followed: set[str]) -> tuple[str, str]:
        """The filter and the link, each only if it is ``followed``. No view draws by what is hidden in legends."""
        link = self._link.changed(hide=None).href if "link" in followed else ""
        return self._filter.key if "filter" in followed else "", link

    @property
    def filter_in_words(self) -> str:
        """Empty without a filter."""
        return "; ".join(self.filter.describe(self.study.options))

    def enter_tab(self, name: str) -> None:
        """Forget what an earlier tab stated, since a report draws one after the other."""
        if self._facts_before_tabs is None:
            self._facts_before_tabs = self.facts | {"Filter": None}
        self.tab, self.facts = name, dict(self._facts_before_tabs)

    def afresh(self) -> Self:
        """The same scene for a part of the page, which has read nothing yet."""
        part = copy.copy(self)
        vars(part).update(vars(LinkState(settled=self.settled.new_child())))
        return part

    def read_filter(self, prefix: str = "") -> CohortFilter:
        """The filter whose parameters start with ``prefix``."""
        found, link_warnings = read_filter(self.link, self.study.options, self.study.has_ages, prefix, self.study.store)
        self.link_warnings += link_warnings
        self.compares |= bool(prefix)
        self.settled |= found.parameters(prefix)
        return found

    def parameter(self, key: str) -> str | None:
        """A page's own parameter, unchecked."""
        if key in RESERVED_KEYS or is_filter_key(key):
            raise ValueError(f"The parameter {key} belongs to the cohort filter or the shell.")
        self.asked.add(key)
        value = self._link.get(key)
        self.settle(key, value)
        return value

    def option(self, key: str, label: str, options: Mapping[str, str], default: str | None) -> str | None:
        """The link's value if it is one of ``options``, else ``default``."""
        value = self.parameter(key)
        if value is not None and value not in options:
            instead = f" This shows {options[default]} instead." if default is not None else ""
            self.rejected[key] = f"{label}: there is no “{value}” here.{instead}"
        value = value if value in options else default
        self.settle(key, value)
        return value

    def several(self, key: str, label: str, options: Mapping[str, str]) -> tuple[str, ...]:
        """Those of the link's values that are among ``options``."""
        self.parameter(key)
        asked = dict.fromkeys(self.given(key))
        if unknown := [value for value in asked if value not in options]:
            self.rejected[key] = f"{label}: there is no “{unknown[0]}” here."
        self.settled[key] = tuple(value for value in asked if value in options)
        return self.settled[key]

    def number(self, key: str, label: str, low: float, high: float, default: float) -> float:
        """The link's value if it is a number in range, else ``default``."""
        text = self.parameter(key)
        value = float(pd.to_numeric(text, errors="coerce")) if text is not None else default
        if text is not None and not low <= value <= high:
            self.rejected[key] = (
                f"{label}: “{text}” is not between {low:g} and {high:g}. This shows {default:g} instead."
            )
            value = default
        self.settle(key, f"{value:.10g}")
        return value

    def settle(self, key: str, value: str | None) -> None:
        """Record the value that the page shows."""
        self.settled[key] = () if value is None else (value,)

    def unique(self, name: str) -> str:
        """``name``, numbered if the page has used it before."""
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}-{self._names[name]}"

    def problems(self) -> list[str]:
        """Every part of the link that the page, now drawn, could not follow."""
        unused = [key for key in self.link.parameters if key not in (*self.settled, *self.waiting, *RESERVED_KEYS)]
        idle = [f"“{key}={self.link.get(key)}” has no effect on this page." for key in unused if not is_filter_key(key)]
        return [*self.link_warnings, *(text for text in self.rejected.values() if text), *idle]

    def exact_link(self) -> Link:
        """The view as drawn, defaults spelled out, so that it means the same after a rebuild."""
        kept = {key: self.link.parameters.get(key, ()) for key in sorted(self.waiting)} | dict(self.settled)
        kept |= {key: self.link.parameters.get(key, ()) for key in ("hide", "present")}
        return Link(self.link.page).changed(**kept, build=self.study.build)


class Memory:
    """Keeps what was used most recently. Visitors who ask at once wait for one computation; an error is not kept."""

    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self._kept: LRUCache[Hashable, Any] = LRUCache(most_bytes, size_of)
        keep = cached(self._kept, key=lambda key, _: key, condition=threading.Condition())
        self._recall = keep(lambda key, compute: (compute(), key))  # a key can be long, so its size counts too

    def recall(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """What ``compute`` gives, or gave under this ``key``. A table is the caller's own; change nothing else."""
        result, _ = self._recall(key, compute)
        if isinstance(result, pd.DataFrame | pd.Series):
            result = result.copy(deep=False)
            # An index fills its lookup table on first use, which is not safe between threads.
            result.index = result.index.copy(deep=True)
        return result

    @property
    def used_bytes(self) -> int:
        """About how much it holds."""
        return int(self._kept.currsize)


def size_of(value: object) -> int:
    """About how many bytes ``value`` holds. What it shares with others is counted too."""
    if isinstance(value, pd.DataFrame):
        return size_of([column for _, column in value.items()])
    if isinstance(value, pd.Series):
        return size_of(value.to_numpy()) if value.dtype == object else value.nbytes
    if isinstance(value, np.ndarray):
        return value.nbytes + (_total(value.flat, value.size) if value.dtype == object else 0)
    if isinstance(value, Mapping):
        return sys.getsizeof(value) + _total(value.items(), len(value))
    if isinstance(value, list | tuple | set):
        return sys.getsizeof(value) + _total(value, len(value))
    return size_of(vars(value)) if is_dataclass(value) else sys.getsizeof(value)


def _total(items: Any, number: int) -> int:
    sizes = [size_of(item) for item in islice(items, 0, None, 1 + number // _SAMPLED)]
    return sum(sizes) * number // max(len(sizes), 1)


def download_labels(scene: ViewState) -> dict[str, str]:
    """The ``Contrast``, ``Condition`` and ``Filter`` of what is being drawn, and the rest of its ``View``."""
    study, facts = scene.study, _facts(scene)
    view = [study.title, *(["Simulated data"] if study.flag("simulated") else []), f"build {study.build}"]
    view += [f"{label}: {value}" for label, value in facts.items() if label not in _OWN_COLUMN]
    return {label: facts[label] for label in _OWN_COLUMN if label in facts} | {"View": "; ".join(view)}


def download_name(scene: ViewState, name: str) -> str:
    """``name`` with the contrast or person, the condition and the filter, as the stem of a file's name."""
    facts = _facts(scene)
    parts = [name, *(facts[label] for label in _IN_NAME if label in facts)]
    parts += [facts["Filter"]] if scene.filter_in_words else []
    signed = (re.sub(r"(?<![\w-])-(?=\d)", "minus ", part.translate(_SIGNS)) for part in parts)
    stem = "_".join(re.sub(r"[^\w.+]+", "-", part).strip("-.") for part in signed)
    return stem.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")


def _facts(scene: ViewState) -> dict[str, str]:
    usual = {"Condition": scene.study.condition_shown, "Filter": scene.filter_in_words or "None"}
    return {label: value for facts in (usual, scene.facts) for label, value in facts.items() if value}


class Opened(NamedTuple):
    """A person, and the recording of theirs that is shown: None if they have only the other condition."""

    subject_id: str
    recording_id: str | None


def opened_person(scene: ViewState) -> Opened | None:
    """The person whom ``subject`` names, or else the owner of ``recording``; on Subject, or else the most unusual."""
    everyone, keys = scene.study.recordings, PAGES[scene.link.page].person_keys
    if not keys:
        return None
    subject = scene.link.get("subject") if "subject" in keys else None
    wanted = everyone[everyone["recording_id"] == scene.link.get("recording")]
    own = everyone[everyone["subject_id"] == subject].sort_values("visit", kind="stable")
    if len(own):
        choices = wanted[wanted["subject_id"] == subject], own[own["status"] == "included"], own
        wanted = next(rows for rows in choices if len(rows))
    elif subject and (other := scene.study.sibling) and (other.recordings["subject_id"] == subject).any():
        return Opened(subject, None)
    elif wanted.empty and scene.link.page == "subject":
        wanted = most_unusual(scene, 1)
    return Opened(*wanted[["subject_id", "recording_id"]].iloc[-1]) if len(wanted) else None


def person_link(scene: ViewState, page: str) -> Link:
    """Where a click on a person leads, less their ``recording``. It keeps the feature or the tab in sight."""
    here = scene.link
    if page == "quality":
        return here.to(page).changed(from_tab=here.get("tab") if here.page == page else None)
    if here.page == page:
        return here.changed(subject=None, recording=None, hide=None, tab=scene.tab or here.get("tab"))
    features = scene.study.features["feature"]
    if feature := next((name for name in scene.picked if (features == name).any()), None):
        return here.to(page, tab="feature", feature=feature)
    return here.to(page).changed(tab="change" if scene.tab == "change" else PAGES[here.page].subject_tab)


def most_unusual(scene: ViewState, most: int) -> pd.DataFrame:
    """The filter's ``most`` most unusual recordings, with their `unusualness`. Excluded ones come last."""
    ranking = scene.study.derive(_ranking)
    first = ranking["rank"].loc[scene.recordings.index].nsmallest(most).index
    return scene.study.recordings.loc[first].join(ranking.loc[first])


def _ranking(study: Study) -> pd.DataFrame:
    """Everyone's `unusualness` and ``rank``, row for row with the study's recordings."""
    people = study.recordings[["recording_id", "status"]].merge(unusualness(study.store), on="recording_id", how="left")
    # Below 1% a p is an extrapolation, so the share of extreme features orders the people there.
    keys = pd.DataFrame(
        {"out": people["status"] != "included", "p": people["p"].clip(lower=0.01), "share": -people["share"]}
    )
    order = keys.sort_values(list(keys), kind="stable").index
    return people[["p", "families", "share"]].assign(rank=order.argsort()).set_axis(study.recordings.index)
