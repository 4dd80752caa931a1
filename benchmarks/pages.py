"""Page latency in a browser, on a store with ages and a numeric variable: python -m benchmarks.pages STORE.

Every link is new to the server, so no view is taken whole from its memory.
"""

import itertools
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.timing import report_time
from eegcohort.core.pages import PAGES
from eegcohort.core.runtime import ONE_THREAD
from eegcohort.store.reader import Store
from tests.browser.driver import Tab, chromium, serving

# With {} replaced by a decimal of its own for each page. They keep a third of the people, up to nearly all.
_FILTERS = ("sex=F&age=0-100.{}", "sex=M&age=0-100.{}", "age=10-40.{}", "age=30-70.{}", "age=6-88.{}")
_FEATURE_CONTROLS = {
    "explore": "explore?y={}",
    "compare": "compare?by=var.{score}&tab=feature&feature={}",
    "harmonization": "harmonization?feature={}",
    "lifespan": "lifespan?feature={}",
    "stability": "stability?tab=visits&feature={}",
    "subject": "subject?tab=feature&feature={}",
}
_LIMIT, _COMPARE_LIMIT = 0.6, 1.5


class Wait(NamedTuple):
    """Seconds from following a link until the last figure in sight is drawn, and the server's run within them."""

    whole: float
    server: float


def follow(tab: Tab, link: str) -> Wait:
    """Follow a link. A control changes the link in the same way."""
    run, started = tab.run, time.perf_counter()
    tab.follow(link)
    tab.settle(run, everything=False)
    seconds = time.perf_counter() - started
    tab.settle()
    if tab.errors:
        raise RuntimeError(f"{link}: {tab.errors}")
    return Wait(seconds, tab.server_seconds)


def pages_of(store: Store) -> list[str]:
    """The pages that have something to show."""
    return [
        page for page, info in PAGES.items() if not info.published and (not info.stage or store.stage(info.stage).done)
    ]


def _report(what: str, waits: list[Wait], limit: float | None = None) -> None:
    whole, server = map(statistics.median, zip(*waits, strict=True))
    report_time(f"  {what} (server {server:.2f} s, then the browser {whole - server:.2f} s)", whole, limit)


def measure(path: Path, median_limit: float = 0.3, only: tuple[str, ...] = ()) -> None:
    """Print each page's first draw and its median change of filter and of feature, then the median over all."""
    with Store(path) as store:
        pages, names = only or pages_of(store), store.table("features")["feature"]
        score = store.table("variables", kind="number")["variable"].iloc[0]
    features = names.iloc[len(names) // 12 :: len(names) // 6].head(6).tolist()
    with chromium() as browser:
        tab = Tab(browser, "")
        started = time.perf_counter()
        with serving(path, **ONE_THREAD) as url:
            tab.base = url
            tab.open(everything=False)
            report_time("  From starting the server to the Overview", time.perf_counter() - started)
            tab.open("data?task=sql")  # returns once the server has loaded its libraries, which it does once for all
            changes, decimals = [], itertools.count(1)
            for page in pages:
                title, decimal = PAGES[page].title, f"{next(decimals):02d}"
                # A score's two halves hold everyone, where two sites would hold few.
                start = f"{page}?" + f"by=var.{score}&" * (page == "compare")
                first = follow(tab, f"{start}age=0-200.{decimal}")
                _report(f"{title}, first draw with everyone", [first], _COMPARE_LIMIT if page == "compare" else None)
                waits = [follow(tab, start + change.format(decimal)) for change in _FILTERS]
                _report(f"{title}, filter change", waits, _COMPARE_LIMIT if page == "compare" else _LIMIT)
                changes += waits
                if page in _FEATURE_CONTROLS:
                    waits = [follow(tab, _FEATURE_CONTROLS[page].format(name, score=score)) for name in features][1:]
                    _report(f"{title}, feature change", waits, _LIMIT)
                    changes += waits
            _report(f"Median of all {len(changes)} changes", changes, median_limit)


if __name__ == "__main__":
    measure(Path(sys.argv[1]), only=tuple(sys.argv[2:]))
