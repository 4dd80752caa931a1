"""What a rebuild would take from the store that it replaces."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from analysis.core.conditions import spoken
from analysis.core.wording import count, some
from analysis.errors import StoreError
from analysis.store.reader import Store


@dataclass(frozen=True)
class EarlierStore:
    """Each condition's recordings, by ID, and those on which a reviewer decided."""

    path: Path
    recordings: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    decided: Mapping[str, pd.Index] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "EarlierStore":
        """What ``path`` holds; nothing where there is no store that can be read."""
        try:
            with Store(path) as store:
                each = store.by_condition().items()
                return cls(
                    path,
                    {name: own.table("recordings").set_index("recording_id") for name, own in each},
                    {name: pd.Index(own.table("review_decisions")["recording_id"]) for name, own in each},
                )
        except StoreError:
            return cls(path)

    def refuse_losses(self, recordings: Mapping[str, pd.DataFrame], decided: Mapping[str, Collection[str]]) -> None:
        """Stop a build, with these ``recordings`` and decisions by condition, that would lose much of the store."""
        losses = [
            loss + (f" ({spoken(condition)})" if len(self.recordings) > 1 else "") + f". {remedy}"
            for condition in self.recordings
            for loss, remedy in self._losses(condition, recordings.get(condition), decided.get(condition, ()))
        ]
        if losses:
            lines = [f"{self.path} is left as it is, because the new store would lose:", *(f"  {x}" for x in losses)]
            raise StoreError("\n".join([*lines, "To go ahead on purpose, add --replace. Or choose another --store."]))

    def _losses(self, condition: str, new: pd.DataFrame | None, decided: Collection[str]) -> Iterator[tuple[str, str]]:
        old = self.recordings[condition]
        new = old[:0] if new is None else new.set_index("recording_id")
        usable = old.index[old["status"] == "included"]
        gone = usable.difference(new.index[new["status"] == "included"], sort=False)
        if 2 * len(gone) > len(usable):
            yield (
                f"{len(gone):,} of its {count(len(usable), 'included recording')}: {some(gone)}",
                "Give the inputs, settings and condition that it was built with.",
            )
        both = old.index.intersection(new.index)
        old, new = old.loc[both], new.loc[both]
        tables = "Give the table that has them with --participants, and any settings with --config."
        unlabelled = new["subject_group"].isna().groupby(old["subject_group"]).mean()
        if len(groups := unlabelled.index[unlabelled > 0.5]):
            yield f"The groups {some(groups)}", tables
        aged = old["age"].notna()
        if 2 * (ageless := (aged & new["age"].isna()).sum()) > aged.sum():
            yield f"The ages of {count(ageless, 'recording')}", tables
        if len(undecided := self.decided[condition].intersection(both).difference(list(decided))):
            yield (
                f"The reviewer's decisions on {some(undecided)}",
                "Add --use-marks, or name their table as quality.decisions in the settings.",
            )
