"""The demo: the simulated cohort, run through the same pipeline as any other."""

import os
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

import pandas as pd
from rich.console import Console

from analysis.core.cohort import Inventory
from analysis.core.recording import Signal
from analysis.inputs.signal import signal_from_raw
from analysis.inputs.variables import lab_variables
from analysis.running.run import start_run
from analysis.settings import Settings
from analysis.settings.file import parse_settings
from analysis.simulate.signals import Planted, simulate
from analysis.simulate.truth import SCORES, planted_eyes_open, planted_recordings, planted_variables


@dataclass(frozen=True)
class SimulatedSource:
    """A recording that is simulated when it is read, so that the demo fills no disk."""

    planted: Planted

    def content_key(self) -> str:
        return f"simulated {self.planted['recording_id']}"

    def read(self, settings: Settings) -> Signal:
        return signal_from_raw(simulate(self.planted), settings)


def demo_settings() -> Settings:
    """The settings in ``demo.toml``."""
    return parse_settings(resources.files("analysis.simulate").joinpath("demo.toml").read_text("utf-8"), "demo.toml")


def demo_inventory(planted: pd.DataFrame) -> Inventory:
    """Rows of `planted_recordings`, as if found on disk."""
    planted = planted.reset_index(drop=True)
    identity = planted[["recording_id", "subject_id", "session", "date", "site", "age", "sex", "subject_group"]]
    scores = planted[list(SCORES)]
    return Inventory(
        recordings=identity.assign(source="simulated", status="included", reason=None, reason_kind=None),
        attributes=scores,
        sources={row["recording_id"]: SimulatedSource(row) for row in planted.to_dict("records")},
        simulated=True,
        variables=lab_variables(identity, scores.join(planted_variables(planted)), {}, demo_settings(), []),
    )


def build_demo(store: Path, jobs: int | None = None, console: Console | None = None) -> None:
    """Build the demo store."""
    # In each worker, MNE would take 11 s to compile what it needs for 0.4 s of work on the simulated head.
    os.environ.setdefault("MNE_USE_NUMBA", "false")
    with start_run(store, demo_settings(), jobs, None, console, replace=True) as run:
        planted = planted_recordings()
        run.build(replace(demo_inventory(planted), other=demo_inventory(planted_eyes_open(planted))))
