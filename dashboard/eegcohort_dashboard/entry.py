"""The two things that the command line asks of the dashboard. Each loads only what it needs."""

from pathlib import Path


def serve(
    store: Path, port: int | None, host: str, public: bool, open_browser: bool, base_path: str | None = None
) -> None:
    """Serve the dashboard until interrupted."""
    from eegcohort_dashboard.server import serve as server

    server.serve(store, port, host, public, open_browser, base_path)


def write_report(store: Path, out: Path, subject: str | None, view: str | None, condition: str | None = None) -> None:
    """Write a report on the cohort, on one person, or on a view given by its link or its name."""
    from eegcohort_dashboard.output import report as command

    command.write_report(store, out, subject, view, condition)
