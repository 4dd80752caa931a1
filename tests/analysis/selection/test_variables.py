import pandas as pd
import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.pipeline.stages import STAGES
from eegcohort.selection import Link, filter_options, parse_filter, read_filter
from eegcohort.settings.file import parse_settings
from eegcohort.store.exports import cohort_sheets, export_tables
from eegcohort.store.queries import recordings_with_verdicts, variable_matrix
from eegcohort.store.reader import Store
from tests.tables import measured

PEOPLE = pd.DataFrame(
    {
        "id": list("abcdef"),
        "age": [30, 41, 97, 55, 62, 70],
        "age_at_onset": [20, 33, 95, 21, 60, 35],
        "MMSE": [30, 24, 18, None, 26, 24],
        "mood change": [-1.5, 0, 2, -3, 1, 0.5],
        "gene": ["zqx+", "zqx-", "zqx+", None, "zqx-", "zqx-"],
    }
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("variables") / "study.duckdb"
    settings = parse_settings('[attention]\nscores = ["MMSE"]', "study.toml")
    build([measured(PEOPLE[["id"]], "x")], path, participants=[PEOPLE], settings=settings, skip=STAGES, jobs=1)
    with Store(path) as opened:
        yield opened


@pytest.mark.parametrize(
    ("text", "kept", "words"),
    [
        ("var.MMSE=24..26", "bef", "MMSE: 24 to 26"),
        ("var.MMSE=..24", "bcf", "MMSE: at most 24"),
        ("var.MMSE=30&var.MMSE=(unknown)", "ad", "MMSE: 30, Unknown"),
        ("var.mood change=-3..-1", "ad", "mood change: -3 to -1"),
        ("var.gene=zqx+", "ac", "gene: zqx+"),
        ("var.gene=zqx-&var.MMSE=25..", "e", "gene: zqx-; MMSE: at least 25"),
    ],
)
def test_a_filter_on_variables_keeps_whom_it_says_and_survives_a_link(store, text, kept, words):
    recordings = recordings_with_verdicts(store)
    options, chosen = filter_options(recordings), parse_filter(text, recordings)
    assert "".join(chosen.apply(recordings)["subject_id"]) == kept
    assert "; ".join(chosen.describe(options)) == words
    link = Link.parse(Link().changed(**chosen.parameters()).to("data").href)
    assert read_filter(link, options, has_ages=False) == (chosen, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [("var.mms=1", "variables are: .*var.MMSE"), ("var.MMSE=20-26", "such as 20..26"), ("var.gene=x", "choose from")],
)
def test_a_filter_that_does_not_apply_is_refused(store, text, message):
    with pytest.raises(SettingsError, match=message):
        parse_filter(text, recordings_with_verdicts(store))


def test_exports_hold_the_variables_of_their_own_people(store, tmp_path):
    export_tables(store, tmp_path / "all", "csv", "wide")
    rows = pd.read_csv(tmp_path / "all/variable_values.csv").query("variable == 'MMSE'")
    assert list(rows["number"]) == list(PEOPLE["MMSE"].dropna())
    sheets = cohort_sheets(store, store.table("recordings")[:1], store.table("features"), "wide", ["raw"])
    [own] = next(sheet for sheet in sheets if sheet.name == "variable_values").blocks()
    assert set(own["recording_id"]) == {"a"}


def test_an_anonymous_copy_holds_only_named_variables(store, tmp_path):
    export_anonymous(store, tmp_path / "plain.duckdb")
    assert not any(word in (tmp_path / "plain.duckdb").read_bytes() for word in (b"zqx", b"mood change"))
    with Store(tmp_path / "plain.duckdb") as copy:
        assert list(variable_matrix(copy)) == ["MMSE"]
    export_anonymous(store, tmp_path / "more.duckdb", ["GENE", "age_at_onset"])
    with Store(tmp_path / "more.duckdb") as copy:
        rows = recordings_with_verdicts(copy).set_index("age")
    assert rows.loc[41, ["var.MMSE", "var.gene", "var.age_at_onset"]].tolist() == [24, "zqx-", 33]
    assert pd.isna(rows.loc[90, "var.age_at_onset"])
    with pytest.raises(SettingsError, match='no variable "weight"'):
        export_anonymous(store, tmp_path / "none.duckdb", ["weight"])
