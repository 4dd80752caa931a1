"""Studies that differ only in an age over 89 give the same copies, number for number."""

import random
import re
import shutil
import tarfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.pages import PAGES
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.score import score
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES
from tests.pages import render
from tests.stores import FEATURES, build_table, cohort_table
from tests.studies import settings_of, table, write, write_recordings

AGES = (97.3, 91)
CHANCE = ("build_id", "built_at", "reference_build_id")


@pytest.fixture(scope="module", autouse=True)
def in_this_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eegcohort.parallel.workers.LocalWorkers.call", lambda _, function, item: function(item))
        yield


def assert_every_page_draws(path):
    with Store(path) as store:
        for name in PAGES:
            drawn = render(store, name)
            assert not drawn.problems, name
            assert not re.findall(r"(?i).{0,60}\bnan\b", drawn.text), name


def copied(path, export=export_anonymous, **options):
    """The path of a copy, whose random IDs are always drawn alike."""
    copy = path.with_name(f"{path.stem}-{export.__name__}.duckdb")
    with pytest.MonkeyPatch.context() as patch, Store(path) as store:
        patch.setattr("secrets.SystemRandom", lambda: random.Random(0))
        export(store, copy, **options)
    return copy


def differences(one, other):
    """The tables in which two files differ at all, read without our own reader."""
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{one}' AS a (READ_ONLY); ATTACH '{other}' AS b (READ_ONLY)")
        listing = "SELECT DISTINCT schema || '.' || name FROM (SHOW ALL TABLES)"
        names = [name for (name,) in connection.execute(listing).fetchall()]
        assert len(names) > 50

        def rows(side, name):
            return f"FROM {side}.{name}" + (f" WHERE key NOT IN {CHANCE}" if name.endswith("store_info") else "")

        return sorted(
            name
            for name in names
            if any(
                connection.sql(f"{rows(x, name)} EXCEPT ALL {rows(y, name)}").limit(1).fetchall()
                for x, y in ("ab", "ba")
            )
        )


def study(folder, oldest, dated=True):
    """Three sites, both conditions, repeat visits, a score and a covariate. p001 is the old one."""
    rows = cohort_table().assign(condition="EC")
    old, visit = rows["participant_id"] == "p001", rows["session"].astype(int)
    rows.loc[old, "age"] = oldest
    rows["hand"] = np.where(rows["participant_id"].str[-1] < "3", "left", "right")
    rows["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((visit - 1) * np.where(old, 4 * oldest, 400), "D")
    rows.loc[old & (not dated), "date"] = None
    opened = rows[:60].assign(condition="EO", **{name: rows[name][:60] ** 1.1 for name in FEATURES})
    return build_table(
        pd.concat([rows, opened]), folder / "store.duckdb", harmonization={"covariates": ["sex", "hand"]}
    )


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    return [study(tmp_path_factory.mktemp("old"), oldest) for oldest in AGES]


@pytest.fixture(scope="module")
def copies(twins):
    return {export: [copied(path, export) for path in twins] for export in (export_anonymous, export_norms)}


@pytest.mark.parametrize("export", [export_anonymous, export_norms])
def test_copies_are_equal_whatever_the_oldest_age(twins, copies, export):
    assert {"main.centile_curves", "eyes_open.model_scores"} <= set(differences(*twins))
    assert not differences(*copies[export])


def test_the_copy_has_the_results_of_a_study_that_gave_the_age_as_90(copies, tmp_path):
    with Store(study(tmp_path, 90, dated=False)) as plain, Store(copies[export_anonymous][0]) as copy:
        assert all(copy.stage(name).done for name in ("harmonization", "norms", "brain_age", "attention", "stability"))
        for condition, own in plain.by_condition().items():
            for name, declared in TABLES.items():
                if declared.reach != "private" and name not in ("build_stages", "recordings"):
                    ours, theirs = (each.table(name).select_dtypes("float") for each in (own, copy.on(condition)))
                    np.testing.assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), 1e-9, 1e-9, err_msg=name)


def test_the_norms_file_scores_as_that_study_does_and_those_scores_may_be_shared(copies, tmp_path):
    new = write(cohort_table(12, seed=1)[:12].assign(hand="left"), tmp_path / "new.csv")
    for name, norms in {"a": study(tmp_path, 90, dated=False), "b": copies[export_norms][0]}.items():
        score(new, norms, tmp_path / f"{name}.duckdb", jobs=1)
    one, other = (table(tmp_path / f"{name}.duckdb", "feature_values") for name in "ab")
    assert one["z"].notna().mean() > 0.8
    pd.testing.assert_frame_equal(one, other)
    assert table(copied(tmp_path / "b.duckdb"), "feature_values")["z"].count() == other["z"].count()


def test_one_condition_alone_is_equal_too(twins, tmp_path):
    for name, path in zip("ab", twins, strict=True):
        with Store(path, "eyes-open") as store:
            export_norms(store.alone(), tmp_path / f"{name}.duckdb")
    assert not differences(tmp_path / "a.duckdb", tmp_path / "b.duckdb")


@pytest.mark.parametrize("old", ["in the reference", "in an unmarked reference", "among the new", "published"])
def test_copies_of_scored_stores_are_equal(twins, copies, tmp_path, old):
    curves = pd.DataFrame({"feature": FEATURES[0], "age": [5, 110], "mean": [8, 11], "sd": 1})
    found = []
    for oldest, reference in zip(AGES, twins, strict=True):
        new = cohort_table(40, seed=1)[:40].assign(site="East", hand="left")
        if "reference" not in old:
            new.loc[1, "age"] = oldest
            reference = write(curves, tmp_path / "norms.csv") if old == "published" else copies[export_norms][0]
        path = tmp_path / f"scored-{len(found)}.duckdb"
        score(write(new, tmp_path / "new.csv"), reference, path, jobs=1)
        if "unmarked" in old:
            with duckdb.connect(path) as connection:
                connection.execute("DELETE FROM store_info WHERE key = 'old_reference'")
        found.append(copied(path))
    before = differences(tmp_path / "scored-0.duckdb", tmp_path / "scored-1.duckdb")
    assert ("main.brain_age" if old == "among the new" else "main.value_tiles") in before
    assert not differences(*found)
    assert table(found[0], "feature_values")["raw"].count() >= 40
    assert_every_page_draws(found[0])


def test_copies_of_recordings_are_equal_and_keep_the_phenotypes_that_use_no_age(tmp_path):
    recordings, found = write_recordings(tmp_path / "eeg", range(8)), []
    settings = settings_of("[cleaning]\nica = false\n[connectivity]\nmetrics = []\n[phenotypes]\nmin_cluster_size = 3")
    for oldest in (97.3, 89.4):
        ages = np.array([20, 30, 40, 50, 60, 70, 80, oldest])
        people = pd.DataFrame({"participant_id": [f"sub-{n:02d}" for n in range(8)], "age": ages})
        people["retirement"] = (ages - 65) ** 3 / 100
        build(recordings, tmp_path / "store.duckdb", participants=people, settings=settings, jobs=1)
        path = shutil.copy(tmp_path / "store.duckdb", tmp_path / f"store-{len(found)}.duckdb")
        found.append((copied(path, variables=["retirement"]), copied(path, export_norms)))
    assert not [name for pair in zip(*found, strict=True) for name in differences(*pair)]
    bases = set(table(tmp_path / "store.duckdb", "phenotypes")["basis"])
    assert "adjusted" in bases
    assert set(table(found[0][0], "phenotypes")["basis"]) == bases - {"adjusted"}
    assert len(table(found[0][0], "variable_values")) == 7
    assert_every_page_draws(found[0][0])


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_an_earlier_format_is_fitted_afresh_too(tmp_path, version):
    with tarfile.open(Path(__file__).parents[2] / f"formats/format_{version}.tar.xz") as archive:
        (path := tmp_path / "store.duckdb").write_bytes(archive.extractfile("store.duckdb").read())
    first = table(path, "recordings", in_reference=True)["subject_id"][0]
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE recordings SET age = 97.3 WHERE subject_id = ?", [first])
    with Store(copied(path)) as copy:
        assert set(copy.table("build_stages")["status"]) == {"done"}
        assert (
            copy.table("norm_fits")["age_high"].max() == copy.table("predictions", target="age")["observed"].max() == 90
        )
