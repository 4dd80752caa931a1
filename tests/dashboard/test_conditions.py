"""Pages, links and reports of a store with both conditions."""

import re

import pytest

from eegcohort.core.conditions import CLOSED, OPEN
from eegcohort.core.errors import EegCohortError
from eegcohort.core.pages import PAGES
from eegcohort.pipeline.stages import STAGES
from eegcohort.selection import Link
from eegcohort.store.reader import Store
from eegcohort.store.unnamed import PartlyNamedStore
from eegcohort_dashboard.entry import write_report
from eegcohort_dashboard.server.shell import condition_switch
from eegcohort_dashboard.view.scene import Study, ViewState
from tests.pages import render
from tests.stores import build_table
from tests.two_conditions import SWAPPED, both_store, both_table


@pytest.fixture(scope="module")
def store(built_once):
    with Store(both_store(built_once)) as store:
        yield store


@pytest.mark.parametrize("page", PAGES)
def test_every_page_follows_the_condition_and_its_links_keep_it(store, page):
    drawn = render(store, page, condition=OPEN)
    assert "Eyes open\n46 of 46 recordings" in drawn.text and not drawn.problems
    assert all("condition=eyes-open" in link for link in drawn.links)


@pytest.mark.parametrize("condition", [CLOSED, OPEN])
def test_a_swap_is_a_warning_wherever_that_person_counts(store, condition):
    assert "look swapped at this visit" in render(store, "subject", subject=SWAPPED, condition=condition).text
    assert "swapped" not in render(store, "subject", subject="p008", condition=condition).text
    for contrast in ("groups", "conditions", "change"):
        assert (
            f"look swapped for 1 person ({SWAPPED})"
            in render(store, "compare", contrast=contrast, condition=condition).text
        )
    assert "swapped" not in render(store, "compare", site="North", condition=condition).text


def test_a_copied_link_spells_out_the_condition(store):
    assert ViewState(Study(store), Link()).exact_link().get("condition") == CLOSED


def test_the_switch_opens_the_same_visits_other_recording_under_the_same_filter(tmp_path):
    rows = both_table(4, 2).query("participant_id != 'p003'").rename(columns={"condition": "session"})
    with Store(build_table(rows.assign(site=list("ABCAB")), tmp_path / "s.duckdb", list(STAGES))) as store:
        study = Study(store)
        switch = condition_switch(ViewState(study, Link.parse("subject?recording=p001_eyes+closed&site=C")))
        assert "subject?recording=p001_EO&amp;site=C&amp;condition=eyes-open" in switch
        lacking = ViewState(study, Link.parse("overview?site=C&condition=eyes-open"))
        assert lacking.recordings.empty and not lacking.problems()


def test_a_link_to_a_condition_that_the_store_lacks_says_so(store):
    drawn = render(store.alone(), "overview", condition=OPEN)
    assert drawn.problems == ["Condition: the store has no “eyes-open” recordings. This shows eyes closed instead."]
    assert not condition_switch(ViewState(Study(store.alone()), Link()))


def test_a_report_is_of_one_condition_and_names_nobody_of_either_outside_its_filter(store, tmp_path):
    out = tmp_path / "report.html"
    write_report(store.path, out, None, "overview?site=North", OPEN)
    text = out.read_text("utf-8").partition("</main>")[0]
    assert "<dt>Condition</dt><dd>Eyes open</dd>" in text and "look swapped" in text
    assert SWAPPED not in text and all(int(number) % 2 == 0 for number in re.findall(r"\bp(0\d\d)\b", text))
    with pytest.raises(EegCohortError, match="contradicts"):
        write_report(store.path, out, None, "overview?condition=eyes-closed", OPEN)
    with pytest.raises(EegCohortError, match="has eyes open only"):
        write_report(store.path, out, "p059", None)


def test_the_unnamed_have_one_new_id_in_both_conditions(store):
    with PartlyNamedStore(store, ["p000"]) as partly:
        closed, opened = (own.table("recordings") for own in partly.by_condition().values())
        pairs = closed.merge(opened, on="subject_id")
        assert len(pairs) == 45 and (pairs["age_x"] == pairs["age_y"]).all()
        assert [name for name in opened["subject_id"] if not name.startswith("unnamed-")] == ["p000"]
        assert set(partly.sibling.table("feature_values")["recording_id"]) == set(opened["recording_id"])
