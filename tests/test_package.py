"""The public Python interface."""

import doctest
import inspect
import subprocess
import sys

import pandas as pd
import pytest

import eegcohort
from eegcohort.core.pages import PAGES
from eegcohort.parallel.workers import start_workers
from eegcohort.pipeline.stages import STAGES
from tests.installed import CHECKOUT, example_table, run_example, run_own_script
from tests.studies import assert_same_numbers

METHODS = [part for name, part in vars(eegcohort.StudyStore).items() if name[0] != "_" and name != "close"]
PUBLIC = list(filter(inspect.isfunction, [*(getattr(eegcohort, name) for name in eegcohort.__all__), *METHODS]))


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The folder in which the manual's example ran."""
    folder = tmp_path_factory.mktemp("example")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_example()
    example_table(0, 5, seed=1).to_csv(folder / "new.csv", index=False)
    return folder


@pytest.fixture
def study(example):
    with eegcohort.open_store(example / "study.duckdb") as opened:
        yield opened


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_a_function_documents_its_parameters_and_its_example_runs(function, example, monkeypatch):
    monkeypatch.chdir(example)
    described = function.__doc__.partition("Parameters")[2].partition("Raises")[0]
    assert [name for name in inspect.signature(function).parameters if name != "self" and name not in described] == []
    assert function.__name__ in (CHECKOUT / "docs/python.md").read_text("utf-8")
    names = {"eegcohort": eegcohort, function.__name__: function}
    test = doctest.DocTestParser().get_doctest(function.__doc__, names, function.__name__, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert (failed, tried > 0) == (0, True)


def test_paths_lists_and_data_frames_give_the_same_store(example, tmp_path):
    table = pd.read_csv(example / "features.csv")
    people = ["site", "age", "sex", "group"]
    (tmp_path / "study.toml").write_text("seed = 0")
    options = {"skip": ["brain-age"], "jobs": 1}
    eegcohort.build([example / "features.csv"], tmp_path / "a.duckdb", settings=str(tmp_path / "study.toml"), **options)
    assert_same_numbers(example / "study.duckdb", tmp_path / "a.duckdb")
    participants = table.set_index("participant_id")[people]
    eegcohort.build(
        table.drop(columns=people), tmp_path / "b.duckdb", participants=participants, settings={}, **options
    )
    with eegcohort.open_store(tmp_path / "a.duckdb") as one, eegcohort.open_store(tmp_path / "b.duckdb") as other:
        pd.testing.assert_frame_equal(one.values("z"), other.values("z"))


def test_a_series_and_dotted_keys_are_understood(tmp_path):
    table = example_table().set_index("participant_id")
    settings = {"norms.folds": 3, "norms": {"subsample_draws": 0}}
    options = {"participants": table["age"], "settings": settings, "skip": list(STAGES), "jobs": 1}
    eegcohort.build(table.drop(columns="age"), tmp_path / "s.duckdb", **options)
    with eegcohort.open_store(tmp_path / "s.duckdb") as study:
        assert study.recordings["age"].tolist() == pytest.approx(table.loc[study.recordings["subject_id"], "age"].array)
    assert eegcohort.load_settings(settings) == eegcohort.load_settings({"norms": {"folds": 3, "subsample_draws": 0}})


def test_jobs_of_minus_one_means_every_core_and_nonsense_is_refused():
    with start_workers(-1, None) as every, start_workers(None, None) as default:
        assert every.slots() == default.slots() > 0
    for jobs in (-2, 1.5, "2"):
        with pytest.raises(eegcohort.EegCohortError, match="number of processes"), start_workers(jobs, None):
            pass


def test_raw_values_are_those_of_the_table(study):
    given = example_table().set_index("participant_id")[study.features["feature"]]
    assert study.values("raw").to_numpy() == pytest.approx(given.loc[study.recordings["subject_id"]].to_numpy())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda study: study.values("zscore"), "Choose from raw"),
        (lambda study: study.figure("lifspan"), "names no page"),
        (lambda study: study.figure("lifespan?feature=alpha_peak_O9"), "alpha_peak_O9"),
        (lambda study: study.figure("lifespan?site=Nroth"), "Nroth"),
        (lambda study: study.figure("lifespan", "pie"), "It has: "),
        (lambda study: study.figure("brain-age"), "--skip"),
        (lambda study: study.compare("group=pateint", "group=control"), "pateint"),
        (lambda study: study.close() or study.recordings, "was closed"),
        (lambda study: eegcohort.build({"a": [1]}, "x.duckdb"), "got dict"),
        (lambda study: eegcohort.build("a.csv", None), "store must be a path"),
        (lambda study: eegcohort.build("a.csv", "x.duckdb", skip=3), 'no stage "3"'),
        (lambda study: eegcohort.load_settings({"norms.folds": 3, "norms": {"folds": 4}}), "one of them"),
        (lambda study: study.compare({"group": "patient"}), "a must be text"),
        (lambda study: study.associate("age", "alpha_peak_O1", values="zscore"), "Choose from raw"),
        (lambda study: study.figure("http://[x"), "names no page"),
    ],
)
def test_a_mistake_is_named(study, mistake, message):
    with pytest.raises(eegcohort.EegCohortError, match=message):
        mistake(study)


@pytest.mark.parametrize("page", [name for name, page in PAGES.items() if page.in_report])
def test_a_page_gives_a_valid_figure_labelled_as_simulated(demo_store, page):
    with eegcohort.open_store(demo_store) as demo:
        figure = demo.figure(page)
    assert figure.data
    assert figure.layout.annotations[-1].text == "Simulated data"


def test_a_script_called_analysis_imports_the_package(example):
    assert run_own_script(example) == "120"


def test_the_command_starts_without_a_numerical_library():
    script = "import sys, eegcohort.cli; print(*{'numpy', 'pandas', 'duckdb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
