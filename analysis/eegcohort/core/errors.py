"""Errors meant for the user. Each message names the place, the cause and the remedy."""


class EegCohortError(Exception):
    """Something the user can mend. The command prints it without a traceback and exits with status 2."""


class InputError(EegCohortError):
    """An input file or folder that cannot be used."""


class SettingsError(EegCohortError):
    """A setting or a flag that cannot be used."""


class StoreError(EegCohortError):
    """A store or norms file that cannot be read or written."""


class ClusterError(EegCohortError):
    """A Dask cluster has lost its scheduler, or has gone too long without a worker."""


class RecordingError(EegCohortError):
    """One recording cannot be used; the build leaves it out and goes on.

    ``kind`` is a few lower-case words shared by like cases ("too short"), by which summaries count.
    """

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(kind, reason)
        self.kind = kind
        self.reason = reason

    def __str__(self) -> str:
        return self.reason
