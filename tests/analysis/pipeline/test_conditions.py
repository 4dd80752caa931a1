"""Eyes closed and eyes open in one store."""

import io

import duckdb
import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import eegcohort
from eegcohort.core.conditions import CLOSED, OPEN
from eegcohort.core.errors import EegCohortError
from eegcohort.features.band_power import decibels, looks_swapped
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline.check import read_headers
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.file import load_settings, restrict_condition
from eegcohort.store.exports import export_tables
from eegcohort.store.marks import Mark, marks_path, read_marks, save_mark
from eegcohort.store.reader import Store
from eegcohort.store.sandbox import _reply
from tests import eeg_files
from tests.stores import build_table
from tests.studies import write
from tests.two_conditions import SKIPPED, SWAPPED, both_store, both_table

QUICK = {"cleaning": {"ica": False}, "connectivity": {"metrics": []}, "single_channel": {"pmp_channels": []}}
BLOCKS = [(0, 0, "eyes open"), (32, 0, "eyes closed")]


@pytest.fixture(scope="module")
def both(built_once):
    return both_store(built_once)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr("eegcohort.parallel.workers.LocalWorkers.call", lambda _, function, item: function(item))


def record(path, alpha, seed, events=()):
    """32 s for each amplitude of ``alpha``, in µV, which is strongest at the back of the head."""
    from eegcohort.core.catalog import TEN_TWENTY, standard_directions

    places = np.array([standard_directions()[name] for name in TEN_TWENTY])
    amplitude = np.repeat(alpha, 32 * eeg_files.SFREQ)
    background = np.exp(3 * (places @ places.T - 1)) @ eeg_files.noise(19, 32 * len(alpha), seed) / 2
    rhythm = amplitude * np.sin(2 * np.pi * 10 * np.arange(len(amplitude)) / eeg_files.SFREQ)
    return eeg_files.write(path, background + np.outer(np.exp(-1.5 * (1 + places[:, 1])), rhythm), events=events)


def listed(folder, **settings):
    """The seconds that each condition takes from each recording, or the kind of its failure, as `check` sees it."""
    chosen = load_settings(settings)
    return {
        seen.condition: {
            row.recording_id: round(seen.previews[row.recording_id].seconds) if pd.isna(row.reason) else row.reason_kind
            for row in seen.inventory.recordings.itertuples()
        }
        for seen in read_headers(take_inventory([folder], [], chosen), chosen)
    }


def test_files_and_blocks_go_each_to_their_condition_and_an_assumed_one_to_the_default_alone(tmp_path):
    folder, path = tmp_path / "eeg", tmp_path / "s.duckdb"
    record(folder / "a1_EC.edf", [30], 1), record(folder / "a1_EO.edf", [5], 2)
    record(folder / "b2.edf", [30, 5], 3, BLOCKS)
    record(folder / "c3.edf", [30], 4), record(folder / "c3_EO.edf", [30], 4)
    record(folder / "d4.edf", [5], 5, BLOCKS[:1])
    (folder / "e5.edf").write_text("damaged")
    eegcohort.build(folder, path, settings=QUICK, skip=list(STAGES), jobs=1)
    with Store(path) as store:
        closed, opened = (own.table("recordings").set_index("recording_id") for own in store.by_condition().values())
        assert closed["reason_kind"].fillna("").to_dict() == {"a1_EC": "", "b2": "", "c3": "", "e5": "mislabelled"}
        assert opened["reason_kind"].fillna("").to_dict() == {"a1_EO": "", "b2": "", "c3_EO": "duplicate", "d4": ""}
        assert closed["looks_swapped"].dropna().to_dict() == {"a1_EC": False, "b2": True}
        assert store.table("passed_over").empty
        reactivity = store.table("feature_values", feature="alpha_reactivity_O1").set_index("recording_id")["raw"]
        assert reactivity["a1_EC"] > 6 > -6 > reactivity["b2"]
        assert not any("reactivity" in name for names in store.table("preprocessing")["left_out"] for name in names)
    eegcohort.build(folder, path, settings=QUICK, skip=list(STAGES), jobs=1)
    with Store(path) as store:
        assert [own.info["recordings_processed"] for own in store.by_condition().values()] == ["0", "0"]
        assert store.sibling.table("recordings")["recording_id"].tolist() == opened.index.tolist()
    assert {name: set(rows) for name, rows in listed(folder).items()} == {
        CLOSED: {*closed.index},
        OPEN: {*opened.index},
    }


@pytest.mark.parametrize(("name", "events"), [("p1_EO.edf", []), ("p1.edf", BLOCKS[:1])])
def test_a_lab_with_eyes_open_only_needs_no_settings(tmp_path, name, events):
    record(tmp_path / "eeg" / name, [5], 1, events)
    eegcohort.build(tmp_path / "eeg", tmp_path / "s.duckdb", settings=QUICK, skip=list(STAGES), jobs=1)
    with Store(tmp_path / "s.duckdb") as store:
        assert store.conditions == (OPEN,) and len(store.table("feature_values"))
        assert store.table("notes")["note"].str.contains("holds eyes open alone").any()


def test_a_condition_of_which_nothing_can_be_used_is_a_note_and_no_schema(tmp_path):
    record(tmp_path / "eeg/p1.edf", [30, 5], 1, [(0, 0, "EC"), (60, 0, "EO")])
    eegcohort.build(tmp_path / "eeg", tmp_path / "s.duckdb", settings=QUICK, skip=list(STAGES), jobs=1)
    with Store(tmp_path / "s.duckdb") as store:
        assert store.conditions == (CLOSED,) and store.table("passed_over").empty
        assert store.table("notes")["note"].str.contains(r"eyes open, none can be used \(too short: 1\)").any()


def test_tasks_and_events_of_the_settings_mean_one_condition_each(tmp_path):
    for run in (1, 2, 3):
        record(tmp_path / f"runs/S001R0{run}.edf", [5], run)
    assert listed(tmp_path / "runs", recordings={"tasks": ["R02"]}) == {CLOSED: {"S001R02": 32}}
    named = {"tasks": ["R02"], "other_tasks": ["R01"]}
    assert listed(tmp_path / "runs", recordings=named) == {CLOSED: {"S001R02": 32}, OPEN: {"S001R01": 32}}
    assert set(listed(tmp_path / "runs", recordings={"other_tasks": ["R01"]})[CLOSED]) == {"S001R02", "S001R03"}

    record(tmp_path / "codes/p1.edf", [5, 5, 5], 1, [(0, 0, "20"), (40, 0, "21"), (90, 0, "99")])
    named = {"start_events": [21], "stop_events": [20, 99]}
    assert listed(tmp_path / "codes", recordings=named) == {CLOSED: {"p1": 49}}
    assert listed(tmp_path / "codes", recordings=named | {"other_start_events": [20]})[OPEN] == {"p1": 39}
    with pytest.raises(EegCohortError, match="mean eyes closed"):
        restrict_condition(load_settings({"recordings": named}), OPEN)


def test_naming_the_condition_keeps_to_it(tmp_path):
    record(tmp_path / "p1.edf", [5, 30], 1, BLOCKS)
    assert list(listed(tmp_path)) == [CLOSED, OPEN]
    assert list(listed(tmp_path, cohort={"condition": CLOSED})) == [CLOSED]
    assert list(listed(tmp_path, cohort={"condition": OPEN})) == [OPEN]
    assert list(listed(tmp_path, cohort={"condition": OPEN, "both_conditions": True})) == [OPEN, CLOSED]
    for condition, said in ((None, "and 1 of 1 recording with eyes open can"), (OPEN, "\n1 of 1 recording can")):
        eegcohort.check(tmp_path, console=(console := Console(file=io.StringIO())), condition=condition)
        assert said in console.file.getvalue()


def test_people_keep_their_ids_where_one_condition_lacks_a_namesake(tmp_path):
    for file in ("controls/EC/01", "patients/EC/01", "patients/Augen auf/01"):
        record(tmp_path / f"{file}.edf", [1], 0)
    closed, opened = (own.recordings for own in take_inventory([tmp_path], [], load_settings()).both())
    assert closed["subject_id"].tolist() == ["controls_01", "patients_01"]
    assert opened["subject_id"].tolist() == ["patients_01"]


@pytest.mark.parametrize("condition", [CLOSED, OPEN])
def test_each_schema_is_what_a_build_of_that_condition_alone_gives(both, tmp_path, condition):
    rows = both_table().pipe(lambda rows: rows[(rows["condition"] == "EO") == (condition == OPEN)])
    alone = build_table(rows, tmp_path / "alone.duckdb", SKIPPED, cohort={"condition": condition})
    with eegcohort.open_store(alone) as one, eegcohort.open_store(both, condition) as other:
        for kind in ("raw", "harmonized", "z"):
            expected = one.values(kind)
            assert expected.notna().mean(axis=None) > 0.9
            pd.testing.assert_frame_equal(other.values(kind)[expected.columns], expected)


def test_alpha_reactivity_is_the_ratio_of_a_visits_powers_and_has_norms(both):
    power = both_table().pivot(index="participant_id", columns="condition", values="power_alpha_O1").dropna()
    with eegcohort.open_store(both) as study:
        found = study.values("raw")["alpha_reactivity_O1"].dropna()
        np.testing.assert_allclose(found[power.index], 10 * np.log10(power["eyes closed"] / power["EO"]))
        assert study.features.set_index("feature").at["alpha_reactivity_O1", "label"] == "Alpha reactivity, O1"
        assert len(found) == 45 and study.values("z").at[SWAPPED, "alpha_reactivity_O1"] < -2
        assert not study.values(condition=OPEN).columns.str.contains("reactivity").any()
    with duckdb.connect(both, read_only=True) as connection:
        joined = "FROM recordings JOIN eyes_open.recordings USING (subject_id, condition_pair)"
        assert connection.sql(f"SELECT count(*) {joined}").fetchall() == [(45,)]
        assert connection.sql("SELECT count(DISTINCT recording_id) FROM eyes_open.feature_values").fetchall() == [(46,)]
    assert "[[46]]" in _reply(str(both), "SELECT count(*) FROM recordings", 10, "eyes_open")


def test_a_swapped_person_is_flagged_in_both_conditions(both):
    with Store(both) as store:
        for own in store.by_condition().values():
            assert own.table("recordings", looks_swapped=True)["subject_id"].tolist() == [SWAPPED]
            assert own.table("recording_notes", stage="conditions")["recording_id"].tolist() == [SWAPPED]
            assert SWAPPED in own.table("notes", stage="conditions", is_warning=True)["note"].item()


def test_noise_in_the_alpha_band_is_not_taken_for_a_swap():
    rng = np.random.default_rng(0)
    closed, opened = rng.lognormal(0, 0.15, (2, 2, 5000))
    alpha, beta = decibels(closed, opened * rng.lognormal(0.4, 0.5, 5000))  # muscle raises both bands
    assert (alpha < -3).mean() > 0.2
    assert looks_swapped(alpha, beta).mean() < 0.05
    assert looks_swapped(alpha - 6, beta).mean() > 0.95


def test_visits_pair_by_their_labels_and_an_excluded_recording_gives_no_reactivity(tmp_path):
    sessions = ["pre_EC", "post_EC", "post_EO", "pre_EC", "pre_EO"]
    rows = pd.DataFrame({"id": list("aaabb"), "session": sessions, "power_alpha_O1": [3, 20, 2, 5, 1]})
    decisions = pd.DataFrame({"recording_id": ["b_pre_EO"], "decision": "exclude"})
    settings = {"quality": {"decisions": write(decisions, tmp_path / "decisions.csv")}}
    eegcohort.build(rows, tmp_path / "s.duckdb", settings=settings, jobs=1)
    with Store(tmp_path / "s.duckdb") as store:
        found = store.table("feature_values", ["recording_id", "raw"], feature="alpha_reactivity_O1")
        assert found.to_numpy().tolist() == [["a_post_EC", pytest.approx(10)]]
        assert store.table("notes", stage="quality").empty


def test_a_mark_with_a_condition_holds_there_alone(tmp_path):
    path = build_table(both_table(10, 8), tmp_path / "s.duckdb", list(STAGES))
    save_mark(path, "p001", Mark("exclude"), Mark(), OPEN)
    save_mark(path, "p002", Mark("exclude"), Mark())
    save_mark(path, "p002", Mark("include"), Mark("exclude"), CLOSED)
    assert read_marks(marks_path(path), CLOSED) == {"p002": Mark("include")}
    build_table(both_table(10, 8), path, list(STAGES)[1:], quality={"marks": marks_path(path)})
    with Store(path) as store:
        assert store.table("recordings", status="excluded").empty
        assert store.sibling.table("recordings", status="excluded")["recording_id"].tolist() == ["p001", "p002"]
        assert store.table("feature_values", feature="alpha_reactivity_O1", recording_id=["p001", "p002"]).empty


def test_patients_are_not_the_reference_of_a_condition_without_controls(tmp_path):
    rows = both_table().query("condition != 'EO' or group == 'patient'")
    with Store(build_table(rows, tmp_path / "s.duckdb", SKIPPED), OPEN) as store:
        assert not store.table("recordings")["in_reference"].any()
        assert "failed" not in store.stage("norms").reason


def test_new_people_are_scored_against_the_norms_of_each_condition(both, tmp_path):
    with Store(both) as store:
        export_norms(store, norms := tmp_path / "norms.duckdb")
    rows = both_table()
    eegcohort.score(rows, norms, tmp_path / "both.duckdb", jobs=1)
    eegcohort.score(rows, norms, tmp_path / "asked.duckdb", jobs=1, condition=OPEN)
    eegcohort.score(rows[rows["condition"] == "EO"], norms, tmp_path / "given.duckdb", jobs=1)
    with eegcohort.open_store(both) as built:
        patients = built.recordings.query("subject_group == 'patient'")["recording_id"][:9]
        for name, conditions in (("both", (CLOSED, OPEN)), ("asked", (OPEN,)), ("given", (OPEN,))):
            with eegcohort.open_store(tmp_path / f"{name}.duckdb") as scored:
                assert scored.conditions == conditions
                for condition in conditions:
                    found, expected = (
                        study.values("z", condition=condition).loc[patients] for study in (scored, built)
                    )
                    assert expected.notna().mean(axis=None) > 0.7
                    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_an_anonymous_copy_gives_a_person_one_new_id_in_both_conditions(both, tmp_path):
    with Store(both) as store:
        export_anonymous(store, tmp_path / "copy.duckdb")
    pairs = """
        SELECT c.age, o.age, v.raw FROM main.recordings c JOIN eyes_open.recordings o USING (subject_id, condition_pair)
        JOIN eyes_open.feature_values v ON v.recording_id = o.recording_id ORDER BY ALL
    """
    with Store(both) as store, Store(tmp_path / "copy.duckdb") as copy:
        pd.testing.assert_frame_equal(copy.query(pairs), store.query(pairs))
        assert copy.sibling.table("recordings")["subject_id"].str.startswith("anon-").all()


def test_exported_tables_hold_the_other_condition_in_a_folder_until_an_export_lacks_it(both, tmp_path):
    with Store(both) as store:
        export_tables(store, tmp_path, "csv", "wide")
        assert [len(pd.read_csv(tmp_path / folder / "values_raw.csv")) for folder in (".", "eyes_open")] == [59, 46]
        export_tables(store.sibling.alone(), tmp_path, "csv", "wide")
        assert len(pd.read_csv(tmp_path / "values_raw.csv")) == 46 and not list(tmp_path.glob("eyes_open/*"))


def test_a_condition_that_the_store_lacks_is_refused(tmp_path):
    path = build_table(both_table(10, 8), tmp_path / "s.duckdb", list(STAGES), cohort={"condition": CLOSED})
    for condition, said in ((OPEN, "holds eyes closed only"), ("ajar", "Choose eyes-closed or eyes-open")):
        with pytest.raises(EegCohortError, match=said):
            eegcohort.open_store(path, condition)
