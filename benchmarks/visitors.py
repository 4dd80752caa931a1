"""Ten visitors at once beside one: python -m benchmarks.visitors STORE.

Visitors' browsers run on their own machines, so the server is timed with clients that only ask for a page and take its
messages. Ten real browsers then look for errors.
"""

import asyncio
import itertools
import random
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.pages import pages_of
from benchmarks.timing import duration, report_time
from eegcohort.core.runtime import ONE_THREAD
from eegcohort.store.reader import Store
from tests.browser.driver import Tab, chromium, serving

_VISITORS, _LIMIT = 10, 3
_SECONDS_BETWEEN_CLICKS, _CLICKS = 5, 8


async def _ask(client: ClientConnection, page: str, query: str) -> float:
    """Seconds from asking for a page until its last message."""
    request = BackMsg()
    request.rerun_script.page_name, request.rerun_script.query_string = page, query
    started = time.perf_counter()
    await client.send(request.SerializeToString())
    while not (message := ForwardMsg.FromString(await client.recv(decode=False))).HasField("script_finished"):
        if message.delta.new_element.HasField("exception") or message.HasField("page_not_found"):
            raise RuntimeError(f"{page}?{query}: {message}")
    return time.perf_counter() - started


async def _browse(client: ClientConnection, pages: list[str], new_filter: Callable[[], str], seed: int) -> list[float]:
    rng, waits = random.Random(seed), []
    for page in rng.sample(pages, min(_CLICKS, len(pages))):
        await asyncio.sleep(rng.expovariate(1 / _SECONDS_BETWEEN_CLICKS))
        waits.append(await _ask(client, page, new_filter()))
    return waits


async def _time_server(url: str, pages: list[str]) -> None:
    numbers = itertools.count(1)

    def new_filter() -> str:
        return f"age=10-70.{next(numbers):03d}1"

    async with AsyncExitStack() as opened:
        address, options = f"{url.replace('http', 'ws', 1)}/_stcore/stream", {"max_size": None, "proxy": None}
        clients = [await opened.enter_async_context(connect(address, origin=url, **options)) for _ in range(_VISITORS)]
        for client, page in zip(itertools.cycle(clients), [*pages, *["overview"] * _VISITORS]):
            await _ask(client, page, "")
        alone = statistics.mean([await _ask(clients[0], page, new_filter()) for page in pages * 3])
        report_time("  One visitor, mean over the pages", alone)

        def report(what: str, waits: list[float]) -> None:
            times = statistics.mean(waits) / alone
            verdict = f"limit {_LIMIT}: {'met' if times <= _LIMIT else 'MISSED'}"
            print(f"  {what}: {duration(statistics.mean(waits))}, {times:.1f} times as long ({verdict})", flush=True)

        own = await asyncio.gather(*(_browse(client, pages, new_filter, seed) for seed, client in enumerate(clients)))
        report(f"Ten who each open a new view every {_SECONDS_BETWEEN_CLICKS} s on average", [*itertools.chain(*own)])
        same, different = [], []
        for page in pages:
            shared = new_filter()
            same += await asyncio.gather(*(_ask(client, page, shared) for client in clients))
            different += await asyncio.gather(*(_ask(client, page, new_filter()) for client in clients))
        report("Ten who open one new link at the same instant", same)
        report("Ten who open ten new views at the same instant", different)


def _count_errors(url: str, pages: list[str]) -> None:
    with chromium() as browser:
        crowd = [Tab(browser, url) for _ in range(_VISITORS)]
        for visitor, page in zip(crowd, itertools.cycle(pages)):
            visitor.page.goto(f"{url}/{page}", wait_until="commit")
        for visitor in crowd:
            visitor.settle(everything=False)
        runs = [visitor.run for visitor in crowd]
        for visitor in crowd:
            visitor.follow("lifespan?sex=F")
        for visitor, run in zip(crowd, runs, strict=True):
            visitor.settle(run, everything=False)
        errors = [error for visitor in crowd for error in visitor.errors]
    print(f"  {_VISITORS} browsers at once, two pages each: {len(errors)} errors", flush=True)
    if errors:
        raise RuntimeError("\n".join(errors))


def measure(path: Path) -> None:
    """Print the server's time for a page in three kinds of crowd. Compare has a limit of its own, and is not timed."""
    with Store(path) as store:
        pages = pages_of(store)
    with serving(path, **ONE_THREAD) as url:
        asyncio.run(_time_server(url, [page for page in pages if page != "compare"]))
        _count_errors(url, pages)


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
