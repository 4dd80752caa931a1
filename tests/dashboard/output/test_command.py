import re

import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.store.reader import Store
from eegcohort_dashboard.entry import write_report
from tests.pages import render
from tests.stores import build_table, cohort_table


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    views = [{"name": "Women", "url": "lifespan?sex=F"}]
    path = tmp_path_factory.mktemp("report") / "store.duckdb"
    return build_table(cohort_table(), path, ["brain_age", "attention"], views=views)


def report(store, tmp_path, subject=None, view=None):
    write_report(store, tmp_path / "new" / "report.html", subject, view)
    return (tmp_path / "new" / "report.html").read_text("utf-8").partition("</main>")[0]


def sections(html):
    return re.findall(r'<section id="([\w-]+)"', html)


def test_the_cohort_report_has_every_cohort_page_and_says_what_it_is(store, tmp_path):
    html = report(store, tmp_path)
    assert sections(html)[:6] == ["overview", "quality", "harmonization", "explore", "compare", "lifespan"]
    assert sections(html)[-1] == "methods"
    assert Store(store).info["build_id"] in html
    assert "110 of 110 recordings" in html
    assert str(store.parent) not in html


def test_a_report_promises_no_click_that_only_the_dashboard_answers(store, tmp_path):
    assert "Click a point" in render(store, "lifespan").text
    assert "Click a" not in report(store, tmp_path)


@pytest.mark.parametrize("view", ["Women", "lifespan?sex=F", "https://lab.example.org/eeg/lifespan?sex=F"])
def test_a_view_is_given_by_name_or_by_link(store, tmp_path, view):
    html = report(store, tmp_path, view=view)
    assert sections(html) == ["lifespan", "methods"]
    assert "Sex: Female" in html
    assert "55 of 110 recordings" in html


def test_a_stale_control_is_named_and_the_rest_is_followed(store, tmp_path):
    html = report(store, tmp_path, view="lifespan?sex=F&feature=gone&build=earlier")
    assert "there is no “gone” here" in html
    assert "another build" in html


def test_a_persons_report_is_about_them(store, tmp_path):
    html = report(store, tmp_path, subject="p042")
    assert sections(html) == ["subject", "methods"]
    assert "p042" in html
    assert "p043" not in html


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"subject": "p42"}, "no such person.*p042"), ({"view": "nowhere"}, "names no page.*Women")],
)
def test_a_wrong_name_is_refused_with_the_right_ones(store, tmp_path, arguments, message):
    with pytest.raises(SettingsError, match=message):
        report(store, tmp_path, **arguments)


def test_a_report_never_replaces_the_store(store):
    with pytest.raises(SettingsError, match="the store itself"):
        write_report(store, store, None, None)
