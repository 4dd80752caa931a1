"""Every page, on the stores and under the filters that leave it least to work with."""

import re

import pytest

from eegcohort.core.pages import PAGES
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.score import score
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.markup import figure_json
from tests.pages import render
from tests.stores import HOSTILE, build_table, cohort_table

LINKS = [*PAGES, "compare?vs_sex=F", "compare?contrast=change&test=clusters", "data?task=sql"]


def hostile_table():
    table = cohort_table().rename(columns={"exponent_Fz": f"{HOSTILE} power"})
    return table.assign(**{name: HOSTILE + table[name] for name in ("participant_id", "site", "group", "session")})


@pytest.fixture(scope="module")
def stores(built_once, request):
    def exported(export, source):
        def make(path):
            with Store(path_of(source)) as store:
                export(store, path)

        return make

    def scored(people):
        def make(path):
            table = cohort_table(seed=1).assign(site=lambda rows: rows["site"].replace("West", "New"))
            table.head(people).to_csv(path.with_suffix(".csv"), index=False)
            score([path.with_suffix(".csv")], path_of("norms"), path, jobs=1)

        return make

    makers = {
        "no repeats": lambda path: build_table(cohort_table().head(90), path),
        "one site": lambda path: build_table(cohort_table().assign(site="North"), path),
        "no ages": lambda path: build_table(cohort_table().drop(columns="age"), path),
        "only values": lambda path: build_table(
            cohort_table().head(30).drop(columns=["age", "sex", "site", "group", "session"]), path
        ),
        "hostile": lambda path: build_table(hostile_table(), path),
        "norms": exported(export_norms, "no repeats"),
        "scored": scored(12),
        "one scored": scored(1),
        "anonymous": exported(export_anonymous, "demo"),
    }

    def path_of(name):
        if name == "demo":
            return request.getfixturevalue("demo_store")
        return built_once(f"pages-{name.replace(' ', '-')}", makers[name])

    return path_of


def assert_readable(drawn):
    assert drawn.finding or re.search("ec-(info|warning)", drawn.html), "it neither finds something nor says why not"
    assert not re.findall(r"(?im).{0,60}(?:\bnan\b|<NA>|\binf\b).{0,20}", drawn.text)
    assert not [name for name, figure in drawn.figures.items() if not figure.data], "a blank chart"


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "kind", ["no repeats", "one site", "no ages", "only values", "norms", "scored", "one scored", "anonymous"]
)
def test_a_page_survives_a_sparse_store(stores, kind, link):
    assert_readable(render(stores(kind), link))


@pytest.mark.parametrize("link", LINKS)
def test_a_page_says_that_its_filter_is_empty(demo_store, link):
    drawn = render(demo_store, link, age="200-300")
    assert "No recording passes the filter" in drawn.text
    assert_readable(drawn)


@pytest.mark.parametrize("link", LINKS)
def test_a_page_survives_a_filter_of_one_person(demo_store, link):
    with Store(demo_store) as store:
        age = store.table("recordings", status="included")["age"].max()
        drawn = render(store, link, age=f"{age - 1e-4:.4f}-200")
    assert re.search(r"^1 of \d+ recordings$", drawn.text, re.MULTILINE)
    assert_readable(drawn)


@pytest.mark.parametrize("page", PAGES)
def test_simulated_data_is_labelled(demo_store, page):
    drawn = render(demo_store, page)
    assert "Simulated data" in drawn.text
    assert drawn.finding
    assert not drawn.problems
    assert_readable(drawn)


@pytest.mark.parametrize("link", LINKS)
def test_names_from_a_table_stay_text(stores, link):
    drawn = render(stores("hostile"), link, feature=f"{HOSTILE} power")
    assert "<u " not in drawn.html
    assert drawn.html.count("</script>") == len(re.findall('class="ec-exhibit"', drawn.html))
    for name, figure in drawn.figures.items():
        assert not re.search(r"(<|\\u003c)u ", figure_json(figure)), name
        for trace in figure.data:
            assert "injected" not in str(getattr(trace, "hovertemplate", "")), name
