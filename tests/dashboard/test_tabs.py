import pytest

from eegcohort_dashboard.view.page import PageTab
from tests.pages import render


def two_tabs(keys=("model",)):
    def draw(page):
        page.tabs(
            PageTab("first", "First", lambda area: area.heading("One")),
            None,
            PageTab("second", "Second", second, keys),
        )

    def second(area):
        area.heading(area.choose("model", "Model", {"a": "A", "b": "B"}))

    return draw


@pytest.mark.parametrize(
    ("link", "order"),
    [
        ("overview", ["One", "a"]),
        ("overview?tab=second", ["a", "One"]),
        ("overview?model=b", ["b", "One"]),
        ("overview?model=b&tab=first", ["One", "b"]),
    ],
)
def test_a_link_opens_its_tab_or_that_of_its_control(demo_store, link, order):
    drawn = render(demo_store, link, draw=two_tabs())
    assert (drawn.headings, drawn.problems) == (order, [])


def test_a_tab_that_is_gone_is_named(demo_store):
    assert "third" in render(demo_store, "overview?tab=third", draw=two_tabs()).problems[0]


def test_a_tab_must_list_its_parameters(demo_store):
    with pytest.raises(ValueError, match="model"):
        render(demo_store, "overview", draw=two_tabs(keys=()))
