"""The cache keeps only what the files' bytes explain."""

import pickle
import zipfile
from collections import Counter
from importlib import metadata
from pathlib import Path

import mne
import numpy as np
import pytest

from eegcohort.core.errors import StoreError
from eegcohort.core.runtime import code_version
from eegcohort.io.eeg.signal import SignalFile
from eegcohort.pipeline.build import build
from eegcohort.pipeline.cache import CacheEntry, Entry, claim
from tests.studies import QUICK, info, settings_of, table, write_recordings

STAGES = ("quality", "harmonization", "norms", "brain_age", "attention", "stability", "phenotypes")


@pytest.fixture
def rebuild(tmp_path, monkeypatch):
    """Builds two recordings in this process, where a test can spoil their reading. Returns why any are excluded."""
    monkeypatch.setattr("eegcohort.parallel.workers.LocalWorkers.call", lambda _, function, item: function(item))
    write_recordings(tmp_path / "lab", [0, 1])

    def excluded():
        build([tmp_path / "lab"], tmp_path / "x.duckdb", settings=settings_of(QUICK), skip=STAGES, jobs=1)
        return table(tmp_path / "x.duckdb", "recordings", status="excluded")["reason"].tolist()

    return excluded


def spoil_one_reading(patch, spoil):
    read = SignalFile.read

    def spoiled(source, settings):
        return spoil(source, lambda: read(source, settings)) if "01" in source.path.name else read(source, settings)

    patch.setattr(SignalFile, "read", spoiled)


def test_a_file_that_was_out_of_reach_is_tried_again(rebuild, monkeypatch):
    def unmounted(source, read):
        away = source.path.rename(source.path.with_suffix(".away"))
        try:
            return read()
        finally:
            away.rename(source.path)

    with monkeypatch.context() as patch:
        spoil_one_reading(patch, unmounted)
        assert len(rebuild()) == 1
    assert rebuild() == []


@pytest.mark.parametrize(("error", "reason"), [(ImportError, "could not be loaded"), (RuntimeError, "RuntimeError")])
def test_a_file_whose_library_failed_is_tried_again(rebuild, monkeypatch, error, reason):
    opened = mne.io.Raw.__init__

    def without_library(raw, fname, *arguments, **options):
        if "sub-01" in Path(fname).name:  # the other file may be read meanwhile, in another thread
            raise error("no libhdf5")
        opened(raw, fname, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(mne.io.Raw, "__init__", without_library)
        [given] = rebuild()
    assert rebuild() == []
    assert reason in given


def test_a_file_that_changes_during_the_build_is_not_kept_under_its_former_content(rebuild, tmp_path, monkeypatch):
    path = tmp_path / "lab" / "sub-01_raw.fif"
    former = path.read_bytes()

    def overwritten(source, read):
        path.write_bytes((tmp_path / "lab" / "sub-00_raw.fif").read_bytes())
        return read()

    with monkeypatch.context() as patch:
        spoil_one_reading(patch, overwritten)
        assert len(rebuild()) == 1
    path.write_bytes(former)
    assert rebuild() == []


def test_a_recording_that_is_too_short_is_not_read_again(rebuild, tmp_path):
    path = tmp_path / "lab" / "sub-01_raw.fif"
    mne.io.read_raw(path, preload=True, verbose="error").crop(0, 6).save(path, overwrite=True, verbose="error")
    assert len(rebuild()) == len(rebuild()) == 1
    assert info(tmp_path / "x.duckdb")["recordings_processed"] == "0"


@pytest.fixture
def reads(monkeypatch):
    """How often each part of each cached recording is read."""
    counts, open_part = Counter(), zipfile.ZipFile.open

    def counting(archive, name, mode="r", *rest, **options):
        if mode == "r" and "recordings" in Path(archive.filename or "").parts:
            counts[archive.filename, name] += 1
        return open_part(archive, name, mode, *rest, **options)

    monkeypatch.setattr(zipfile.ZipFile, "open", counting)
    return counts


def test_a_rebuild_reads_each_recording_once_and_its_tables_again_for_the_store(rebuild, reads):
    rebuild()
    assert {(Path(part).suffix, times) for (_, part), times in reads.items()} == {(".arrow", 1)}
    reads.clear()
    rebuild()
    assert len({file for file, _ in reads}) == 2
    assert {(Path(part).suffix, n) for (_, part), n in reads.items()} == {(".json", 1), (".npy", 1), (".arrow", 2)}


def test_a_stage_reads_only_the_array_that_it_asks_for(tmp_path, reads):
    entry = Entry(arrays={"small": np.arange(3), "large": np.zeros(1000)})
    with claim(tmp_path / "x.duckdb") as cache:
        cache.save("recordings", "key", entry)
        arrays = CacheEntry(cache, "recordings", "key", entry)
        assert "large" in arrays and arrays.get("absent") is None and arrays["small"].tolist() == [0, 1, 2]
        assert reads.total() == 1
        sent = pickle.dumps(arrays)
        cache.path("recordings", "key").unlink()
        assert pickle.loads(sent)["small"].tolist() == [0, 1, 2]
        with pytest.raises(StoreError, match="changed during the build"):
            arrays["large"]


@pytest.mark.parametrize("part", ["0.npy", "1.arrow"])
def test_a_recording_with_one_damaged_byte_in_the_cache_is_processed_again(rebuild, tmp_path, part):
    rebuild()
    path = next(tmp_path.glob("*.cache/recordings/*.zip"))
    with zipfile.ZipFile(path) as archive:
        found = archive.getinfo(part)
    content = bytearray(path.read_bytes())
    content[found.header_offset + found.file_size] ^= 1
    path.write_bytes(content)
    assert rebuild() == []
    assert info(tmp_path / "x.duckdb")["recordings_processed"] == "1"


@pytest.mark.parametrize(
    ("library", "counts"),
    [
        *((name, True) for name in ("numpy", "onnxruntime", "statsmodels", "pymatreader", "mffpy", "new-reader")),
        *((name, False) for name in ("pytest", "streamlit")),
    ],
)
def test_the_key_follows_every_library_that_shapes_a_result(monkeypatch, library, counts):
    declared, version = metadata.requires("eegcohort"), metadata.version
    monkeypatch.setattr(metadata, "requires", lambda _: [*declared, "new-reader>=1; extra == 'rare'"])
    before = code_version.__wrapped__()
    monkeypatch.setattr(metadata, "version", lambda name: "99" if name == library else version(name))
    assert (code_version.__wrapped__() != before) == counts


def test_an_entry_with_any_byte_damaged_is_absent_or_as_it_was(tmp_path):
    values = np.arange(900.0)  # longer than zipfile reads ahead
    with claim(tmp_path / "store.duckdb") as cache:
        cache.save("shelf", "key", Entry({"fact": 1}, {"values": values}))
        path = cache.path("shelf", "key")
        whole = path.read_bytes()
        for position in [*range(400), *range(len(whole) - 200, len(whole))]:
            for bit in (1, 8, 128):
                path.write_bytes(whole[:position] + bytes([whole[position] ^ bit]) + whole[position + 1 :])
                if entry := cache.load("shelf", "key"):
                    assert entry.facts == {"fact": 1}
                    np.testing.assert_array_equal(entry.arrays["values"], values)
