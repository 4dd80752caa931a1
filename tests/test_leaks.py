"""IDs, dates, paths and a rare age are planted wherever they can be given, and sought in all that is meant to travel.

Every planted text holds "secret". The people of the site North, to which reports are filtered, have plain IDs.
"""

import base64
import html
import re
import shutil
import zipfile
from pathlib import Path
from typing import get_args

import duckdb
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import EegCohortError
from eegcohort.core.pages import PAGES
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous, export_norms, impersonal
from eegcohort.selection import Link
from eegcohort.settings.file import every_setting, load_settings
from eegcohort.settings.study import Settings
from eegcohort.store.exports import export_tables
from eegcohort.store.reader import Store
from eegcohort.store.unnamed import PartlyNamedStore
from eegcohort_dashboard.entry import write_report
from eegcohort_dashboard.output.report import cohort_report, view_report
from eegcohort_dashboard.view.scene import Study
from tests.pages import render
from tests.stores import cohort_table
from tests.studies import settings_of, table, write, write_recordings
from tests.walks import random_walk

RARE_AGE, MRN, BIRTH = 103.625, 48_151_623, 19_170_304
REPORTED = [name for name, page in PAGES.items() if page.in_report]
SETTINGS = """
title = "secret-008 and others"
[columns]
participant = "secret_person"
ignore = ["secret_column"]
sex_codes = { secret_code = "F" }
[recordings]
rename = { secret_channel = "Fp1" }
scale = { "secret*" = 1 }
stop_events = ["secret_event"]
other_stop_events = ["secret_other_event"]
[cohort]
reference_groups = ["control"]
[cleaning]
ica = false
[connectivity]
metrics = []
[quality]
decisions = "secret-decisions.csv"
[attention]
scores = ["score"]
repeats = 1
permutations = 19
[brain_age]
folds = 2
[norms]
folds = 2
subsample_draws = 0
[[views]]
name = "secret-001 on 2021-03-04"
url = "https://secret.example.org/secret/lifespan?feature=alpha_peak_O1"
"""
# Settings whose text is meant to travel: it names groups, scores or channels, on which new people are scored.
TRAVELLING = {"cohort.reference_groups", "harmonization.covariates", "attention.scores", "single_channel.pmp_channels"}
TRAVELLING |= {"bands.fixed", "bands.anchored", "summaries.regions"}  # they name features


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The inputs, their store, its anonymous copy and its norms file."""
    folder = tmp_path_factory.mktemp("secret-folder")
    rows = cohort_table()
    number = rows.pop("participant_id").str[1:].astype(int)
    north, visit = rows["site"] == "North", rows["session"].astype(int)
    rows["secret_person"] = np.where(north, "north-", "secret-") + number.map("{:03d}".format)
    rows["session"] = np.where(north, "visit-", "secret-visit-") + rows["session"]
    rows["date"] = pd.to_datetime(np.where(north, "2019-01-01", "2021-03-04")) + pd.to_timedelta(400 * (visit - 1), "D")
    rows.loc[number == 1, "age"] = RARE_AGE
    rows.loc[number == 2, "age"] = 88.5
    rows.loc[number == 20, "exponent_O1"] = 1e4  # for a note that names its person
    rows = rows.assign(mrn=MRN + 1000 * number, birth_date_num=BIRTH + 10_000 * (number % 80), condition="EC")
    opened = rows[number < 22].assign(condition="EO")
    opened.loc[20, "secret_person"] = "secret-only-open"
    pd.concat([rows, opened]).to_csv(folder / "secret-features.csv", index=False)
    people = pd.DataFrame({"secret_person": [*rows["secret_person"].unique(), "secret-900", "secret-absent"]})
    people.assign(
        score=np.random.default_rng(0).normal(size=len(people)),
        site=["South" if name == "secret-900" else None for name in people["secret_person"]],
        secret_column=1,
        comment="See /data/secret/" + people["secret_person"],
    ).to_csv(folder / "secret-people.csv", index=False)
    (folder / "secret-decisions.csv").write_text(
        "recording_id,decision,note\nsecret-040,exclude,secret on 2021-03-04\n"
    )
    recordings = write_recordings(folder / "South", [0])
    (recordings / "sub-00_raw.fif").rename(recordings / "secret-900_raw.fif")
    (recordings / "secret-901.edf").write_text("damaged")
    (recordings / "secret-902_oddball.edf").write_text("passed over")
    (recordings / "secret-903_eyes-open.edf").write_text("damaged")
    (folder / "secret.toml").write_text(SETTINGS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eegcohort.parallel.workers.LocalWorkers.call", lambda _, function, item: function(item))
        inputs, settings = [folder / "secret-features.csv", recordings], load_settings(folder / "secret.toml")
        build(inputs, folder / "store.duckdb", participants=[folder / "secret-people.csv"], settings=settings, jobs=1)
    with Store(folder / "store.duckdb") as store:
        export_anonymous(store, folder / "anonymous.duckdb")
        export_norms(store, folder / "norms.duckdb")
    return folder


def contents(path):
    """All of a file as text, unpacked where it is compressed, and the numbers in it."""
    parts, numbers = [path.read_bytes().decode("latin-1")], []
    frames = []
    if path.suffix == ".duckdb":
        with duckdb.connect(path, read_only=True) as connection:
            names = connection.sql("SELECT schema, name FROM (SHOW ALL TABLES)").fetchall()
            frames = [connection.sql(f"FROM {schema}.{name}").df() for schema, name in names]
    elif path.suffix == ".parquet":
        frames = [pd.read_parquet(path)]
    elif path.suffix == ".xlsx":
        with zipfile.ZipFile(path) as archive:
            parts += [archive.read(name).decode() for name in archive.namelist()]
    elif path.suffix == ".html":
        parts = [parts[0].partition("</main>")[0].replace("\\\\u002f", "/")]
        for kind, packed in re.findall(r'"dtype\\":\\"(\w+)\\",\\"bdata\\":\\"([^\\]*)', parts[0]):
            numbers.append(np.frombuffer(base64.b64decode(packed), kind).astype(float))
    for column in (column.explode().dropna() for frame in frames for _, column in frame.items()):
        cells = pd.Series(list(set(map(str, column))), dtype=object)
        parts.append("\n".join(cells))
        numbers.append(pd.to_numeric(cells, errors="coerce").to_numpy(float))
    return "\n".join(parts), np.concatenate([[], *numbers])


def leaks(path):
    text, numbers = contents(path)
    planted = rf"secret|2021-03-04|2022-04-08|\bmrn\b|birth_date|(?<![\d.])(?:{MRN}|{BIRTH}|{RARE_AGE}|103\.6)(?!\d)"
    found = [text[max(0, hit.start() - 30) : hit.end() + 30] for hit in re.finditer(planted, text)][:5]
    return found + [value for value in (RARE_AGE, MRN, BIRTH) if np.isclose(numbers, value, 1e-7).any()]


def test_the_search_finds_what_was_planted(folder, tmp_path):
    text, _ = contents(folder / "store.duckdb")
    assert all(word in text for word in ("secret-900_raw.fif", "secret-902", "secret on 2021", "secret.example.org"))
    assert "\nsecret-only-open\n" in text
    write_report(folder / "store.duckdb", tmp_path / "all.html", None, "lifespan?feature=alpha_peak_O1")
    assert RARE_AGE in leaks(tmp_path / "all.html")
    assert "secret-001" in contents(tmp_path / "all.html")[0]


@pytest.mark.parametrize("name", ["anonymous", "norms"])
def test_nothing_planted_is_in_a_copy_or_its_exports_or_its_report(folder, tmp_path, name):
    assert not leaks(folder / f"{name}.duckdb")
    with Store(folder / f"{name}.duckdb") as store:
        for format, layout in [("csv", "wide"), ("parquet", "long"), ("xlsx", "long")][
            : 3 if name == "anonymous" else 1
        ]:
            export_tables(store, tmp_path / format, format, layout)
    write_report(folder / f"{name}.duckdb", tmp_path / "report.html", None, None)
    assert not {path.name: found for path in tmp_path.rglob("*.*") if (found := leaks(path))}


@pytest.mark.parametrize("view", [*REPORTED, "subject"])
def test_a_filtered_report_names_nobody_outside_its_filter(folder, tmp_path, view):
    write_report(folder / "store.duckdb", tmp_path / "report.html", None, f"{view}?site=North")
    assert not leaks(tmp_path / "report.html")
    assert view != "lifespan" or "north-003" in contents(tmp_path / "report.html")[0]


@pytest.mark.parametrize(
    "view",
    [
        "compare?site=North&vs_site=South",
        "compare?site=North&by=filters",
        "compare?site=North&contrast=conditions",
        "compare?site=North&contrast=visits",
        "explore?site=North&raw.alpha_peak_O1=0..",
    ],
)
def test_nor_does_one_on_a_comparison_or_a_selection(folder, tmp_path, view):
    write_report(folder / "store.duckdb", tmp_path / "report.html", None, view)
    assert not leaks(tmp_path / "report.html")


@pytest.mark.parametrize("view", ["overview", "quality", "lifespan"])
def test_nor_does_one_on_the_second_condition(folder, tmp_path, view):
    write_report(folder / "store.duckdb", tmp_path / "report.html", None, f"{view}?site=North&condition=eyes-open")
    assert not leaks(tmp_path / "report.html")


def shown_of_others(path, store, about, kinds):
    """The IDs, real or random, and the exact values that a report holds of anyone but the people ``about``."""
    text, numbers = contents(path)
    numbers = np.r_[numbers, [float(number) for number in re.findall(r"\d+\.\d{5,}", text)]]
    people = store.table("recordings")
    inside = people["subject_id"].isin(about)
    tables = {name: store.table(name).merge(people[["recording_id", "subject_id"]]) for name in kinds}
    values = pd.concat(rows.melt("subject_id", kinds[name]) for name, rows in tables.items()).dropna()
    values["value"] = values["value"].astype(float).abs()
    theirs = set(values["value"]) - set(values.loc[values["subject_id"].isin(about), "value"])
    theirs = [value for value in theirs if value != round(value, 3)]
    named = set(re.findall(r"(?:north|secret|sim|unnamed)-\d+", text)) - set(people.loc[inside, "subject_id"])
    return [*named - set(about), *np.intersect1d(np.abs(numbers), theirs)]


OF_PEOPLE = {
    "recordings": ["age"],
    "predictions": ["predicted"],
    "phenotypes": ["distance"],
    "attention_parts": ["predicted"],
}


@pytest.mark.parametrize("seed", range(6))
def test_a_report_saved_on_a_random_walk_holds_nothing_of_anyone_else(folder, tmp_path, seed):
    kinds, path, reports = OF_PEOPLE | {"feature_values": ["raw", "harmonized", "z"]}, tmp_path / "report.html", 0
    with Store(folder / "store.duckdb") as store:
        for step, screen in enumerate(random_walk(store, seed, 36, ["site=North", "site=North&sex=F", "age=20-50"])):
            scene = screen.scene
            if step % 4 == 3 or (screen.person and step % 2):
                people = pd.concat(own.table("recordings") for own in store.by_condition().values())
                inside = {*scene.filter.apply(scene.study.recordings, with_excluded=True)["subject_id"]}
                inside |= {*people["subject_id"]} - {*scene.study.recordings["subject_id"]}
                path.write_text(view_report(scene.study, scene.exact_link()), "utf-8")
                about = {screen.person} if screen.person else inside
                assert not shown_of_others(path, scene.study.store, about, kinds), scene.link.href
                assert "is left out here" not in contents(path)[0], scene.link.href
                reports += 1
    assert reports >= 9


@pytest.mark.parametrize("view", [None, "subject?subject=sim-100", "compare?site=Site+D&by=filters&tab=feature"])
def test_the_demos_reports_hold_no_row_or_point_of_anyone_else(demo_store, tmp_path, view):
    with Store(demo_store) as store:
        about = ["sim-100"] if "sim" in str(view) else store.table("recordings", site="Site D")["subject_id"]
        study, link = Study(store), Link.parse(view or "overview?site=Site+D")
        (tmp_path / "report.html").write_text((view_report if view else cohort_report)(study, link), "utf-8")
        assert not shown_of_others(tmp_path / "report.html", store, set(about), OF_PEOPLE)
    text = contents(tmp_path / "report.html")[0]
    assert "is left out here" not in text
    assert view or all(f'data-name="{name}"' in text for name in ("dendrogram", "top-and-bottom-fifths"))


@pytest.mark.parametrize("subject", ["north-003", "north-030"])
def test_a_stale_recording_in_the_link_does_not_put_its_owner_in_another_persons_report(folder, tmp_path, subject):
    [stale] = table(folder / "store.duckdb", "recordings", subject_id="secret-035")["recording_id"]
    write_report(
        folder / "store.duckdb", tmp_path / "report.html", None, f"subject?recording={stale}&subject={subject}"
    )
    with Store(folder / "store.duckdb") as store:
        assert not shown_of_others(tmp_path / "report.html", store, {subject}, OF_PEOPLE)
    assert subject in contents(tmp_path / "report.html")[0]


def test_a_view_that_forgets_to_leave_others_out_loses_its_figure_or_table(folder):
    with Store(folder / "store.duckdb") as store, PartlyNamedStore(store, ["north-003"]) as partly:
        drawn = render(partly, "overview", draw=lambda page: page.table(page.everyone[["subject_id", "age"]], "all"))
    assert "unnamed-" not in drawn.html and "A table is left out here" in drawn.text


def test_a_reports_cluster_test_is_the_screens(demo_store):
    link = "compare?by=filters&group=clinical&test=clusters"
    with Store(demo_store) as store, PartlyNamedStore(store, ["sim-100"]) as partly:
        pd.testing.assert_frame_equal(*(render(own, link).tables["clusters"] for own in (store, partly)))


def test_a_report_keeps_the_dashboards_numbers_and_names_only_its_person(folder, tmp_path):
    with Store(folder / "store.duckdb") as store:
        for link in ("overview?age=60-90", "overview?site=North", "subject?subject=north-003"):
            write_report(store.path, tmp_path / "report.html", None, link)
            assert html.escape(render(store, link).finding) in (tmp_path / "report.html").read_text("utf-8")
    assert set(re.findall(r"(?:north|secret)-\d+", contents(tmp_path / "report.html")[0])) == {"north-003"}


def test_the_demos_report_on_one_site_names_nobody_else(demo_store, tmp_path):
    recordings = table(demo_store, "recordings")
    own = set(recordings.loc[recordings["site"] == "Site D", "subject_id"])
    for view in ("overview", "phenotypes"):
        write_report(demo_store, tmp_path / "report.html", None, f"{view}?site=Site+D")
        assert set(re.findall(r"sim-\d+", contents(tmp_path / "report.html")[0])) <= own
    assert 'data-name="dendrogram"' in contents(tmp_path / "report.html")[0], (
        "the whole reference's tree is still drawn"
    )


@pytest.mark.parametrize(
    "view", ["?site=Gemany", "?site=North&site=Suoth", "?site=", "?Site=North", "?age=old", "subject?subject=x"]
)
def test_a_report_whose_filter_does_not_apply_is_refused(folder, tmp_path, view):
    with pytest.raises(EegCohortError, match=r"does not apply|cannot be read"):
        write_report(folder / "store.duckdb", tmp_path / "report.html", None, view)
    assert not (tmp_path / "report.html").exists()


def test_the_anonymous_copy_pools_the_rare_age_and_draws_every_page(folder):
    with Store(folder / "anonymous.duckdb") as copy:
        people = copy.table("recordings")
        old = people.loc[people["age"] == 90, "recording_id"]
        assert len(old) == 3
        assert people.loc[old.index, "day"].isna().all()
        assert people.loc[people["age"] == 88.5, "day"].isna().tolist() == [False, True, True]
        for link in [*REPORTED, f"subject?recording={old.iloc[0]}"]:
            assert not re.findall(r"(?i).{0,60}\bnan\b", render(copy, link).text), link


def test_the_norms_file_does_not_hold_the_rare_age_rounded(folder):
    assert table(folder / "store.duckdb", "norm_fits")["age_high"].max() == np.ceil(RARE_AGE)
    for name, column in [("norm_fits", "age_high"), ("norm_ages", "age_high"), ("centile_curves", "age")]:
        assert table(folder / "norms.duckdb", name)[column].max() == 90
    rounded = np.array([np.floor(RARE_AGE), np.ceil(RARE_AGE)])
    arrays = table(folder / "norms.duckdb", "fitted_models").dropna(subset="numbers").set_index("array")["numbers"]
    telling = [*rounded, *np.log(rounded), *np.log1p(rounded)]
    assert not [
        name for name, array in arrays.items() if np.isclose(np.c_[np.ma.filled(array, 0)], telling, 1e-9).any()
    ]


def test_identifiers_that_format_1_took_for_features_stay_behind(folder, tmp_path):
    path = shutil.copy(folder / "store.duckdb", tmp_path / "old.duckdb")
    columns = {"mrn": "recording_key", "code": f"{MRN} + 7 * recording_key", "months": "12 * age"}
    with duckdb.connect(path) as old:
        old.execute("UPDATE store_info SET value = '1' WHERE key = 'format_version'")
        for name, value in columns.items():
            old.execute(f"""
                INSERT INTO features (feature, measure, label) VALUES ('{name}', '{name}', '{name}');
                INSERT INTO feature_keys SELECT max(feature_key) + 1, '{name}' FROM feature_keys;
                INSERT INTO value_tiles (recording_key, feature_key, raw) SELECT recording_key, feature_key, {value}
                FROM recordings JOIN recording_keys USING (recording_id), feature_keys
                WHERE feature = '{name}' AND age IS NOT NULL
            """)
    with Store(path) as store:
        export_anonymous(store, tmp_path / "anonymous.duckdb")
        with pytest.raises(EegCohortError, match="mrn, code, months"):
            export_norms(store, tmp_path / "norms.duckdb")
    assert not leaks(tmp_path / "anonymous.duckdb")
    for name in ("features", "feature_values"):
        kept = table(tmp_path / "anonymous.duckdb", name)["feature"]
        assert set(kept) == set(table(folder / "store.duckdb", name)["feature"])


def test_a_site_that_is_named_by_its_file_is_numbered(tmp_path):
    rows = cohort_table(60)[:60].drop(columns="site")
    inputs = [write(rows[part::2], tmp_path / f"secret-2021-03-04-{part}.csv") for part in range(2)]
    quick = settings_of("[brain_age]\nfolds = 2\n[norms]\nfolds = 2\nsubsample_draws = 0")
    build(inputs, tmp_path / "store.duckdb", settings=quick, jobs=1)
    with Store(tmp_path / "store.duckdb") as store:
        export_anonymous(store, tmp_path / "anonymous.duckdb")
        export_norms(store, tmp_path / "norms.duckdb")
    assert not leaks(tmp_path / "anonymous.duckdb") + leaks(tmp_path / "norms.duckdb")
    assert table(tmp_path / "anonymous.duckdb", "recordings")["site"].value_counts().tolist() == [30, 30]


def takes_free_text(kind):
    return kind in (str, Path) or any(map(takes_free_text, get_args(kind)))


def test_every_setting_that_takes_free_text_stays_behind_unless_it_is_meant_to_travel():
    """A new setting that fails here belongs in `impersonal`, or in `TRAVELLING` if scoring needs it."""
    settings = Settings(hypotheses=[{"feature": "secret", "contrast": {"secret": []}}])
    for key, section in every_setting():
        *tables, name = key.split(".")
        kind = section.model_fields[name].annotation
        if takes_free_text(kind) and key not in TRAVELLING and tables not in ([], ["views"], ["hypotheses"]):
            value = Path("secret") if Path in get_args(kind) else ("secret",)
            changed = getattr(settings, tables[0]).model_copy(update={name: value})
            settings = settings.model_copy(update={tables[0]: changed})
    assert repr(settings).count("secret") > 15
    assert "secret" not in repr(impersonal(settings))
