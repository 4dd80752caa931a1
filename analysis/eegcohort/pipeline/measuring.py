"""Each recording's results: from the cache, or measured where it lacks them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from eegcohort.cohort import MarksEvents, Source
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.errors import RecordingError, SettingsError
from eegcohort.core.notes import as_note, is_warning, without_paths
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.cache import Cache, CacheEntry, Entry, digest
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.layout import conform

SHELF = "recordings"
# These name the cohort and its people, or shape outputs. Every other setting that is no stage's own is in a recording's
# cache key, so a new one counts without being listed, and extraction is shown no table that is left out of the key.
_UNSEEN = {"title", "views", "hypotheses", "columns", "tables", "derivatives"}
_SECTIONS = set(Settings.model_fields) - set(STAGES) - _UNSEEN
VALUES = "feature values"
_FINGERPRINT = "fingerprint"
MARKS_OTHER = "marks the other condition"
# Kinds of failure that say where a file is, and nothing of what it holds.
_OUT_OF_REACH = {"missing file", "not downloaded", "unreadable"}
_CHANGED = "Its files changed, or were out of reach, while the build ran. Build again."


class Outcome(NamedTuple):
    """What a build keeps in memory of one recording. The rest stays in the cache."""

    facts: dict[str, Any]
    features: tuple[str, ...]  # one object for all recordings that have the same
    values: FloatArray
    quality: pa.Table | None
    acquisition: pa.Table | None
    fingerprint: IntArray
    layout: str | None  # a sparse one's electrodes
    shelved: CacheEntry


def content_keys(sources: dict[str, Source], settings: Settings) -> tuple[dict[str, str], dict[str, list[str]]]:
    chosen = _in_key(settings)
    keys, failures = {}, {}
    with ThreadPoolExecutor(4) as threads:
        for name, future in {name: threads.submit(source.content_key) for name, source in sources.items()}.items():
            try:
                keys[name] = digest(future.result(), chosen)
            except (RecordingError, OSError) as error:
                failures[name] = _failure(error).facts["failure"]
    return keys, failures


def load_or_measure(
    sources: dict[str, Source], settings: Settings, cache: Cache, runner: Runner
) -> tuple[dict[str, Outcome], set[str]]:
    """The outcome for each key of ``sources``, and the keys that had to be measured.

    This is the one time that a build reads an entry whole, which finds any damage while it can still be made good.
    """
    outcomes: dict[str, Outcome] = {}
    name_lists: dict[tuple[str, ...], tuple[str, ...]] = {}

    def take(key: str, entry: Entry) -> None:
        names = tuple(entry.facts.pop("features", ()))
        outcomes[key] = Outcome(
            facts=entry.facts,
            features=name_lists.setdefault(names, names),
            values=entry.arrays.get(VALUES, np.empty(0)),
            quality=entry.tables.get("quality"),
            acquisition=entry.tables.get("acquisition"),
            fingerprint=entry.arrays.get(_FINGERPRINT, np.empty(0, int)),
            layout=entry.tables["preprocessing"]["layout"][0].as_py() if "preprocessing" in entry.tables else None,
            shelved=CacheEntry(cache, SHELF, key, entry),
        )

    for key in sources:
        if cached := cache.load(SHELF, key):
            take(key, cached)
    missing = {key: source for key, source in sources.items() if key not in outcomes}
    for key, entry in _measure_all(missing, settings, cache, runner):
        take(key, entry)
    return outcomes, set(missing)


def _measure_all(
    sources: dict[str, Source], settings: Settings, cache: Cache, runner: Runner
) -> Iterator[tuple[str, Entry]]:
    """Cache each result as it comes, except the failures that the next build should try again."""
    results = runner.map_unordered(
        partial(_measure_and_check, settings=settings.only(_SECTIONS)),
        list(sources.values()),
        "Recordings",
        if_lost=_failure(MemoryError()),
    )
    keys, chosen = list(sources), _in_key(settings)
    for index, entry in results:
        key = keys[index]
        if "content" in entry.facts and digest(entry.facts.pop("content"), chosen) != key:
            entry = _failure(RecordingError("unreadable", _CHANGED))
        if not entry.facts.get("transient"):
            cache.save(SHELF, key, entry)
        yield key, entry


def _in_key(settings: Settings) -> dict[str, Any]:
    # What names mean decides whose a file is. The condition that they give is in its source's own key.
    naming = {"recordings": {"pattern", "codes", "runs"}}
    return settings.model_dump(include=dict.fromkeys(_SECTIONS, True) | {"cohort": {"condition"}}, exclude=naming)


def _measure_and_check(source: Source, settings: Settings) -> Entry:
    """The result, with the key of the files as this process found them: it need not be the one that was planned."""
    entry = _measure(source, settings)
    if not entry.facts.get("transient"):
        try:
            entry.facts["content"] = source.content_key()
        except (RecordingError, OSError) as error:
            return _failure(error)
    return entry


def _measure(source: Source, settings: Settings) -> Entry:
    from eegcohort.features.recording import measure_recording

    try:
        result = measure_recording(source, settings)
    except SettingsError:
        raise
    except Exception as error:  # whatever one file does to a library, the cohort goes on
        entry = _failure(error)
        if isinstance(source, MarksEvents):
            with suppress(Exception):
                entry.facts[MARKS_OTHER] = source.marks_other_condition(settings)
        return entry
    notes = pd.DataFrame({"stage": "recordings", "note": [without_paths(note) for note in result.notes]})
    values = np.array(list(result.features.values()), dtype=float)
    return Entry(
        {
            "features": list(result.features),
            MARKS_OTHER: result.marks_other_condition,
            "warnings": [[note.code, without_paths(note)] for note in map(as_note, result.notes) if is_warning(note)],
        },
        result.arrays | {VALUES: values, _FINGERPRINT: np.array(result.fingerprint, np.int64)},
        {name: conform(name, rows) for name, rows in (result.tables | {"recording_notes": notes}).items()},
    )


def _failure(error: Exception) -> Entry:
    """A failure is kept only where our own checks found the content wanting. A library's error may have any cause."""
    causes = list(_causes(error))
    unloaded = next((cause for cause in causes if isinstance(cause, ImportError)), None)
    if unloaded and getattr(error, "kind", "damaged file") == "damaged file":
        kind, reason = "library failed", f"A library could not be loaded: {unloaded}. Install it again, and rebuild."
    elif isinstance(error, RecordingError):
        kind, reason = error.kind, error.reason
    elif isinstance(error, MemoryError):
        kind = "worker crashed"
        reason = "The process that read it crashed or ran out of memory. Try fewer --jobs, or export it again."
    elif isinstance(error, OSError):
        kind, reason = "unreadable", f"It could not be read: {error.strerror}. Check the file and its permissions."
    else:
        kind = "processing failed"
        reason = f"Processing stopped with {type(error).__name__}: {error}. Check that the file holds scalp EEG."
    transient = kind in _OUT_OF_REACH or not all(isinstance(cause, RecordingError) for cause in causes)
    return Entry({"failure": [kind, without_paths(reason)], "transient": transient})


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and all that led to it, even those that ``from None`` hides."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
