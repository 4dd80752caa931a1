from io import StringIO

from rich.console import Console

from eegcohort.parallel.runner import BuildProgress, Runner


def watch(items, seconds_each, terminal, start=0):
    """What is shown while the items pass on a made-up clock."""
    now, console = [0], Console(file=StringIO(), force_terminal=terminal, width=100)
    progress = BuildProgress(console, lambda: now[0])

    def work(item):
        now[0] += seconds_each + start * (item == 0)

    for _ in Runner(progress=progress).map(work, range(items), "Scores [ms]"):
        if terminal:
            console.print(progress.get_renderable())
    return console.file.getvalue().splitlines()


def test_a_pipe_is_told_the_time_left_now_and_then():
    assert watch(20, 5, terminal=False) == [
        "  Scores [ms]: 2 of 20, about 2 min left",
        "  Scores [ms]: 8 of 20, about 1 min left",
        "  Scores [ms]: 14 of 20, about 30 s left",
    ]
    assert watch(20, 0.1, terminal=False) == []


def test_a_terminal_shows_the_time_left_however_slow_the_items():
    assert "1 of 40, about 1 h 18 min left" in watch(40, 120, terminal=True)[0]


def test_the_workers_start_does_not_set_the_pace():
    assert watch(60, 2, terminal=False, start=20)[:2] == [
        "  Scores [ms]: 1 of 60",
        "  Scores [ms]: 16 of 60, about 1 min left",
    ]
