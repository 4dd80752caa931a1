import numpy as np
import pytest

from tests.cohorts import make_cohort, store_of

# Two clouds far apart, at O1: ten people near 8 Hz and twenty near 12 Hz. Groups and sexes alternate.
SLOW = np.arange(30) < 10


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    rng = np.random.default_rng(0)
    values = np.where(SLOW, 8.0, 12.0)[:, None] + rng.uniform(-0.2, 0.2, (30, 2))
    people = {"age": rng.uniform(20, 60, 30), "subject_group": ["a & b", "c"] * 15, "sex": list("FFM") * 10}
    cohort = make_cohort(values, ["alpha_peak_O1", "alpha_peak_O2"], **people)
    return store_of(tmp_path_factory.mktemp("explore") / "store.duckdb", cohort).path


POINTS = """(element, lit) => element.firstChild.data.flatMap(({ customdata, selectedpoints }) =>
  (customdata ?? []).filter((_, at) => !lit || selectedpoints?.includes(at)).map(([id]) => id)).sort()"""


def select(tab, panel, left, right):
    """Drag a box over the lower half of a panel, between shares of its width, and make it the filter.

    Returns the points that were lit.
    """
    area = tab.figure("explore-plot").locator(".nsewdrag").nth(panel)
    area.scroll_into_view_if_needed()
    box, mouse = area.bounding_box(), tab.page.mouse
    mouse.move(box["x"] + left * box["width"], box["y"] + box["height"] / 2)
    mouse.down()
    mouse.move(box["x"] + right * box["width"], box["y"] + box["height"] - 1, steps=5)
    mouse.up()
    lit = tab.figure("explore-plot").evaluate(POINTS, True)
    with tab.redraw():
        tab.page.get_by_role("link", name="Filter to this selection").click()
    return lit


def test_a_selection_becomes_a_filter_that_holds_everywhere_until_it_is_cleared(visit, store):
    tab = visit(store, "explore")
    select(tab, 0, 0.005, 0.995)
    assert tab.headcount == "10 of 30 recordings"
    assert set(tab.parameters) == {"age", "raw.alpha_peak_O1"}
    other = visit(store, tab.copy_link())
    other.assert_reads_as(tab)
    with other.redraw():
        other.page.get_by_role("link", name="Present").click()
    assert "Y axis: Alpha peak frequency, O1" in other.text
    assert other.figure("explore-plot").locator(".point").count() == 10
    tab.go("Overview")
    assert tab.finding.startswith("10 people")
    tab.go("Remove")
    assert tab.headcount == "30 of 30 recordings"
    other.open(other.url.replace("present=1", "")).open_report("This view")
    assert other.figure("explore-plot").locator(".point").count() == 10
    assert other.figure("topomaps").is_visible()


def test_a_selection_in_a_panel_of_boxes_keeps_that_panel_and_category(visit, store):
    tab = visit(store, "explore?split=sex")
    tab.choose("X axis", "Group")
    select(tab, 1, 0.02, 0.5)
    assert (tab.parameters["group"], tab.parameters["sex"]) == (["a & b"], ["M"])
    assert tab.headcount == "2 of 30 recordings"
    assert tab.click_point("explore-plot") == "p0002"


@pytest.mark.parametrize(
    ("left", "right", "keys"),
    [
        (0.02, 0.26, {"sex", "group"}),  # one colour's lane
        (0.26, 0.74, {"only"}),  # one colour of each sex, which no ranges and categories can say
        (0.02, 0.2, {"only"}),  # part of a lane
    ],
)
def test_the_filter_is_the_points_that_were_lit(visit, store, left, right, keys):
    tab = visit(store, "explore?x=sex&colour=group")
    lit = select(tab, 0, left, right)
    assert tab.figure("explore-plot").evaluate(POINTS, False) == lit
    assert tab.headcount == f"{len(lit)} of 30 recordings"
    assert set(tab.parameters) - {"x", "colour", "raw.alpha_peak_O1"} == keys
    tab.go("Overview")
    assert tab.headcount == f"{len(lit)} of 30 recordings"
    tab.open_report("This view")
    assert tab.headcount == f"{len(lit)} of 30 recordings"


def test_a_control_shows_its_choice_after_a_page_with_the_same_choice(visit, demo_store):
    tab = visit(demo_store, "data")
    tab.go("Explore")
    tab.page.get_by_role("radio", name="Harmonized", checked=True).wait_for()
