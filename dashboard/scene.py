"""What a page is drawn from: the open store, which all viewers share, and one viewer's link."""

import copy
from collections import ChainMap, Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeVar

import pandas as pd

from analysis.core.conditions import CLOSED, read_condition, spoken
from analysis.core.pages import PAGES
from analysis.core.visits import natural_key
from analysis.exploration.quantities import Quantity, own_quantities
from analysis.selection.cohort_filter import CohortFilter, filter_options, read_filter
from analysis.selection.links import FILTER_KEYS, RESERVED_KEYS, Link, is_filter_key
from analysis.store.queries.cohort import recordings_with_verdicts
from analysis.store.reader import Store
from analysis.store.unnamed import PartlyNamedStore
from dashboard.charts.theme import category_colours, site_names
from dashboard.memory import Memory
from dashboard.report.methods import methods

OTHER_BUILD = "It was made on another build of the store, so the numbers may differ."

_Result = TypeVar("_Result")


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
class Reading:
    """What a page has made of its link so far."""

    misfits: list[str] = field(default_factory=list)  # a sentence for each part of the link that does not apply
    rejected: dict[str, str] = field(default_factory=dict)  # the same for controls, by key; empty if not worth saying
    asked: set[str] = field(default_factory=set)  # the page's own parameters that it has read
    waiting: set[str] = field(default_factory=set)  # those of tabs that are not in sight
    settled: ChainMap[str, tuple[str, ...]] = field(default_factory=ChainMap)  # the values that it shows
    compares: bool = False  # whether the page has read a second filter

    def add(self, part: "Reading") -> None:
        """Take in what a part of the page has read."""
        self.misfits += part.misfits
        self.rejected |= part.rejected
        self.asked |= part.asked
        self.waiting |= part.waiting
        self.settled.update(part.settled.maps[0])
        self.compares |= part.compares


class Scene(Reading):
    """One drawing of one page. It checks the link's parameters as controls ask for them, and keeps what they chose."""

    def __init__(self, study: Study, link: Link) -> None:
        super().__init__()
        self.study = study = study.under(link)
        self.link = link = link.current()
        self._names: Counter[str] = Counter()
        # What is in sight, as far as the page is drawn: each `Page.state`, each picked feature, and the open tab.
        self.facts: dict[str, str | None] = {}
        self.picked: list[str] = []
        self.tab: str | None = None
        self._facts_before_tabs: dict[str, str | None] | None = None
        if (named := link.get("condition")) and read_condition(named) != study.store.condition:
            shown = spoken(study.store.condition)
            self.misfits.append(f"Condition: the store has no “{named}” recordings. This shows {shown} instead.")
            self.link = link.changed(condition=None)
        if study.store.sibling:
            self.settle("condition", study.store.condition)
        self.filter = self.read_filter()
        with_excluded = PAGES[link.page].with_excluded
        self.recordings = study.memory.recall(
            ("recordings", self.filter.key, with_excluded), lambda: self.filter.apply(study.recordings, with_excluded)
        )
        if link.get("build") not in (None, study.build):
            self.misfits.append(OTHER_BUILD)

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
        vars(part).update(vars(Reading(settled=self.settled.new_child())))
        return part

    def read_filter(self, prefix: str = "") -> CohortFilter:
        """The filter whose parameters start with ``prefix``."""
        found, misfits = read_filter(self.link, self.study.options, self.study.has_ages, prefix, self.study.store)
        self.misfits += misfits
        self.compares |= bool(prefix)
        self.settled |= found.parameters(prefix)
        return found

    def parameter(self, key: str) -> str | None:
        """A page's own parameter, unchecked."""
        if key in RESERVED_KEYS or is_filter_key(key):
            raise ValueError(f"The parameter {key} belongs to the cohort filter or the shell.")
        self.asked.add(key)
        value = self.link.get(key)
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
        asked = dict.fromkeys(self.link.parameters.get(key, ()))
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
        return [*self.misfits, *filter(None, self.rejected.values()), *idle]

    def exact_link(self) -> Link:
        """The view as drawn, defaults spelled out, so that it means the same after a rebuild."""
        kept = {key: self.link.parameters.get(key, ()) for key in sorted(self.waiting)} | dict(self.settled)
        kept |= {key: self.link.parameters.get(key, ()) for key in ("hide", "present")}
        return Link(self.link.page).changed(**kept, build=self.study.build)
