"""Running pure functions over many items, and showing in the terminal how far that is."""

import re
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import takewhile
from typing import Protocol, TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, ProgressColumn, SpinnerColumn, Task, TaskID, TimeElapsedColumn
from rich.text import Text

from eegcohort.core.notes import is_warning

Item = TypeVar("Item")
Result = TypeVar("Result")

# Finished results wait for a slower, earlier one; this many for each worker at the most.
_WAITING_PER_WORKER = 8
_GUESS_AFTER = 3  # seconds
_LONGEST_START = 60  # seconds that the workers may need before the first item
_LINE_EVERY = 30  # seconds, in a pipe


class WorkerLost(Exception):
    """The process that ran an item crashed or was killed."""


class Workers(Protocol):
    """Other processes that run one call at a time each."""

    add_speed: bool
    """False for a single local process, which serves only to contain a crash."""

    def slots(self) -> int:
        """How many calls can run at once."""

    def call(self, function: Callable[[Item], Result], item: Item) -> Result:
        """Run one call and wait for it, or raise `WorkerLost`. Threads may call this at once."""

    def close(self) -> None:
        """Let the processes go."""


class Runner:
    """Maps functions over items, on ``workers`` if there are any."""

    def __init__(self, workers: Workers | None = None, progress: Progress | None = None) -> None:
        self._workers = workers
        self._progress = progress or Progress(disable=True)

    def release(self) -> None:
        """Free the workers and their memory. Any later work is done in this process."""
        if self._workers:
            self._workers.close()
        self._workers = None

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        label: str,
        total: int | None = None,
        if_lost: Result | None = None,
    ) -> Iterator[Result]:
        """Results in the order of ``items``, which are drawn only as workers come free.

        ``function`` and the items must pickle. ``label`` and ``total`` are for the progress bar. An item whose worker
        dies is run once more; after a second death it gives ``if_lost``, or without one raises `WorkerLost`.
        """
        for _, result in self._results(function, items, label, total, if_lost, in_order=True):
            yield result

    def map_unordered(
        self, function: Callable[[Item], Result], items: Iterable[Item], label: str, if_lost: Result | None = None
    ) -> Iterator[tuple[int, Result]]:
        """As `map`, but each result comes with its item's index as soon as it is ready, so it can be saved at once."""
        return self._results(function, items, label, None, if_lost, in_order=False)

    def _results(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        label: str,
        total: int | None,
        if_lost: Result | None,
        in_order: bool,
    ) -> Iterator[tuple[int, Result]]:
        total = len(items) if total is None and isinstance(items, Sized) else total
        if self._workers is None or (if_lost is None and (total == 1 or not self._workers.add_speed)):
            results: Iterator[tuple[int, Result]] = enumerate(map(function, items))
        else:
            results = _spread(self._workers, function, items, if_lost, in_order)
        bar = self._progress.add_task(escape(label), total=total)
        try:
            for result in results:
                self._progress.advance(bar)
                yield result
        finally:
            self._progress.remove_task(bar)


def _spread(
    workers: Workers, function: Callable[[Item], Result], items: Iterable[Item], if_lost: Result | None, in_order: bool
) -> Iterator[tuple[int, Result]]:
    def call(item: Item) -> Result:
        try:
            return workers.call(function, item)
        except WorkerLost:
            pass  # the death may have had nothing to do with this item
        try:
            return workers.call(function, item)
        except WorkerLost:
            if if_lost is None:
                raise
            return if_lost

    waiting: dict[int, Future[Result]] = {}

    def ready() -> Iterator[tuple[int, Result]]:
        if in_order:
            done = list(takewhile(lambda index: waiting[index].done(), waiting))
        else:  # an error ends the run, so what has succeeded goes first
            done = [index for index, future in waiting.items() if future.done()]
            done.sort(key=lambda index: waiting[index].exception() is not None)
        for index in done:
            yield index, waiting.pop(index).result()

    def wait_until_room(most_running: int, most_waiting: int) -> Iterator[tuple[int, Result]]:
        while True:
            # Listed first, so that one which ends while results are handed over still ends the wait.
            running = [future for future in waiting.values() if not future.done()]
            yield from ready()
            if len(running) <= most_running and len(waiting) <= most_waiting:
                return
            wait(running, return_when=FIRST_COMPLETED)

    threads = ThreadPoolExecutor(max_workers=1024)
    try:
        for index, item in enumerate(items):
            waiting[index] = threads.submit(call, item)
            yield from wait_until_room(workers.slots(), _WAITING_PER_WORKER * workers.slots())
        yield from wait_until_room(0, 0)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class BuildProgress(Progress):
    """Bars that vanish in a terminal. A pipe or a log gets a line for each step, and for a long one now and then."""

    def __init__(self, console: Console, get_time: Callable[[], float] | None = None) -> None:
        columns = (SpinnerColumn(), "{task.description}", BarColumn(20), TimeElapsedColumn(), _Left())
        hidden = console.quiet or not console.is_terminal
        super().__init__(*columns, console=console, transient=True, disable=hidden, get_time=get_time)

    @contextmanager
    def showing(self, activity: str) -> Iterator[None]:
        """Name a step for as long as it runs."""
        if not self.console.is_terminal:
            self.console.print(f"{activity}...")
        line = self.add_task(activity, total=None)
        try:
            yield
        finally:
            self.remove_task(line)

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        """Count an item as done."""
        super().advance(task_id, advance)
        task = next(task for task in self.tasks if task.id == task_id)
        elapsed = task.fields["last_done"] = task.elapsed or 0
        task.fields.setdefault("first_done", elapsed)
        if self.console.is_terminal or task.total is None or task.finished:
            return
        if elapsed >= task.fields.get("next_line", _LINE_EVERY / 3):
            task.fields["next_line"] = elapsed + _LINE_EVERY
            self.console.print(plain(f"  {Text.from_markup(task.description)}: {standing(task)}"), soft_wrap=True)


def standing(task: Task) -> str:
    """Done out of all, and the time left at the mean pace so far.

    Rich's own estimate looks back 30 s, in which no slow recording may end, or every worker's at once.
    """
    if task.total is None:
        return ""
    done = f"{task.completed:,.0f} of {task.total:,.0f}"
    first, last = task.fields.get("first_done", 0), task.fields.get("last_done", 0)
    # The first item's time holds the workers' start, so it sets the pace only where it is long beside that.
    if last - first >= max(first, _GUESS_AFTER):
        pace = (last - first) / (task.completed - 1)
    elif first > _LONGEST_START:
        pace = last / task.completed
    else:
        return done
    return f"{done}, {_roughly(last + pace * (task.total - task.completed) - (task.elapsed or 0))} left"


def _roughly(seconds: float) -> str:
    if seconds < 55:
        return f"about {max(10, round(seconds, -1)):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"about {hours} h {minutes} min" if hours else f"about {minutes} min"


class _Left(ProgressColumn):
    def render(self, task: Task) -> Text:
        return Text(standing(task))


def plain(text: object, style: str = "") -> Text:
    """Users' text for a terminal: never markup, and without control characters."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text)), style)


def print_wrapped(console: Console, text: Text, indent: int = 0) -> None:
    """A terminal gets hanging indents. A pipe gets whole lines, to search."""
    lines = text.wrap(console, max(40, console.width) - indent - 2) if console.is_terminal else [text]
    for number, line in enumerate(lines):
        line.rstrip()
        console.print(Text(" " * (indent + 2 * bool(number))) + line, soft_wrap=True)


def print_note(console: Console, note: str, indent: int = 0, label: str = "Note: ") -> None:
    """A warning stands out."""
    start = plain("Warning: ", "bold yellow") if is_warning(note) else plain(label)
    print_wrapped(console, Text.assemble(start, plain(note)), indent)
