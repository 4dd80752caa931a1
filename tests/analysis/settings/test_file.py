import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegcohort.core.errors import SettingsError
from eegcohort.settings.file import every_setting, load_settings, parse_settings, stored_form
from eegcohort.settings.study import Settings

KEYS = [key for key, _ in every_setting()]
SCALARS = st.one_of(st.booleans(), st.integers(-(2**63), 2**63 - 1), st.floats(-1e9, 1e9), st.text(max_size=8))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cleaning]\nicaa = true", "no setting cleaning.icaa. Did you mean cleaning.ica"),
        ("[harmonisation]\nage = 'linear'", "Did you mean harmonization"),
        ("ica = true", "Did you mean cleaning.ica"),
        ("[harmonization]\nage = 'cubic'", "harmonization.age = \"cubic\" cannot be used: it should be 'spline' or"),
        ("[attention]\nscores = 'tmt_4'", "a list in square brackets"),
        ("title = “curly”", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(text, message):
    with pytest.raises(SettingsError, match=f"study.toml.*{message}"):
        parse_settings(text, "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_saved_by_any_editor_load(tmp_path, encoding, newline):
    path = tmp_path / "study.toml"
    path.write_bytes(f'title = "Zürich"{newline}seed = 3{newline}'.encode(encoding))
    assert load_settings(path) == Settings(title="Zürich", seed=3)


def test_paths_are_relative_to_the_file_and_stored_without_their_folder(tmp_path):
    (tmp_path / "study.toml").write_text('[quality]\ndecisions = "review/decisions.csv"')
    settings = load_settings(tmp_path / "study.toml")
    assert settings.quality.decisions == tmp_path / "review/decisions.csv"
    assert json.loads(stored_form(settings))["quality"]["decisions"] == "decisions.csv"


def test_settings_may_be_a_path_as_text_a_dict_or_ready_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text('seed = 3\n[quality]\ndecisions = "decisions.csv"')
    expected = Settings(seed=3, quality={"decisions": tmp_path / "decisions.csv"})
    for given_as in ("study.toml", {"seed": 3, "quality": {"decisions": "decisions.csv"}}, expected):
        assert load_settings(given_as) == expected
    assert load_settings(None) == load_settings({}) == Settings()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cleaning": {"icaa": True}}, "settings: there is no setting cleaning.icaa. Did you mean cleaning.ica"),
        ({"seed": -1}, "seed = -1 cannot be used"),
        ({1: 2}, "a key = 1 cannot be used"),
        ("absent.toml", "absent.toml cannot be read"),
        (["study.toml"], "type list cannot be used"),
    ],
)
def test_a_mistake_made_in_python_is_named_as_one_in_a_file_is(settings, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(settings)


@pytest.mark.parametrize(
    "text",
    [
        "title = " + "[" * 5000 + "]" * 5000,
        "title = " + "{a = " * 5000 + "1" + "}" * 5000,
        "title = [{" + "a." * 5000 + "a = 1}]",
        "title." + "a." * 5000 + "a = 1",
        "[[title]]\n[title." + "a." * 5000 + "a]",
    ],
    ids=["lists", "inline tables", "a key in a list", "a key", "a table's name"],
)
def test_a_file_nested_thousands_deep_is_refused_plainly(text):
    with pytest.raises(SettingsError, match=r"study\.toml is nested more than 32 levels deep"):
        parse_settings(text, "study.toml")


def test_a_dict_that_holds_itself_and_an_endless_number_are_refused_plainly():
    with pytest.raises(SettingsError, match="thousands of digits"):
        parse_settings("seed = " + "1" * 5000, "study.toml")
    loop = {}
    loop.update(title=[loop], seed=loop)
    with pytest.raises(SettingsError, match="nested"):
        load_settings(loop)


@given(st.sampled_from(KEYS), st.one_of(SCALARS, st.lists(SCALARS, max_size=3)))
def test_any_value_is_refused_by_name_or_survives_the_store(key, value):
    try:
        settings = parse_settings(f"{key} = {json.dumps(value, ensure_ascii=False)}", "study.toml")
    except SettingsError as error:
        assert key.split(".")[0] in str(error) or "not valid TOML" in str(error)
    else:
        assert stored_form(Settings.model_validate_json(stored_form(settings))) == stored_form(settings)


@given(st.text(alphabet='[]=."\n a1,{}#\\é', max_size=30))
def test_any_text_gives_settings_or_an_error_that_names_the_file(text):
    try:
        assert parse_settings(text, "study.toml") == Settings()
    except SettingsError as error:
        assert str(error).startswith("study.toml")


def test_a_no_break_space_beside_a_key_is_a_space():
    assert parse_settings('title\xa0=\xa0"a\xa0b"', "study.toml").title == "a\xa0b"
