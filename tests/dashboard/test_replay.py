"""What is kept for one visitor must be what the next would have been drawn."""

import pytest

from eegcohort.core.pages import PAGES
from eegcohort.selection import Link
from eegcohort.store.reader import Store
from eegcohort_dashboard.output.report import HtmlPage
from eegcohort_dashboard.view import frame, markup, page
from eegcohort_dashboard.view.page import draw_or_replay
from eegcohort_dashboard.view.scene import Study, ViewState


class Visit(HtmlPage):
    """A browser's page as text, which notes another value for each of its controls."""

    navigable = True

    def __init__(self, scene, keeps, others, tabs):
        super().__init__(scene)
        self.keeps, self.others, self.tab_names = keeps, others, tabs

    def _area(self):
        return Visit(self.scene, self.keeps, self.others, self.tab_names)

    def _keep(self, key, draw):
        draw_or_replay(self, key, draw) if self.keeps else draw(self)

    def _open_tabs(self, titles, chosen):
        self.tab_names += titles
        return super()._open_tabs(titles, chosen)[:1]

    def link(self, label, page, **parameters):
        self.add(markup.anchor(label, self.scene.link.to(page, **parameters).href))

    def _select(self, key, label, options, value, clearable):
        self.others[key] = next((other for other in reversed(options) if other != value), value)
        super()._select(key, label, options, value, clearable)

    def _slide(self, key, label, low, high, value, step):
        self.others[key] = f"{value + step:g}"
        super()._slide(key, label, low, high, value, step)

    def _pick(self, key, label, features, chosen):
        self.others[key] = features.loc[features["measure"] != chosen["measure"], "feature"].iloc[-1]
        super()._pick(key, label, features, chosen)


def visit(study, link, keeps=True):
    drawn = Visit(ViewState(study, link), keeps, {}, [])
    frame.draw_view(drawn)
    return drawn


def outcome(drawn):
    return drawn.html(), drawn.scene.problems(), drawn.scene.exact_link()


@pytest.fixture(scope="module")
def studies(demo_store):
    with Store(demo_store) as served, Store(demo_store) as plain:
        yield Study(served, served=True), Study(plain)


@pytest.fixture
def built(monkeypatch):
    """The number of figures built since it was last asked."""
    figures, as_json = [], page.figure_json
    monkeypatch.setattr(page, "figure_json", lambda figure: figures.append(figure) or as_json(figure))
    return lambda: (len(figures), figures.clear())[0]


@pytest.mark.parametrize("name", PAGES)
def test_no_tab_is_stale_after_a_change_of_filter_or_of_any_control(studies, name):
    served, plain = studies
    for tab in visit(served, Link(name)).tab_names or [None]:
        start = Link(name).changed(tab=tab)
        changes = {"age": "20-60", **visit(served, start).others}
        for link in (start, *(start.changed(**{key: value}) for key, value in changes.items())):
            assert outcome(visit(served, link)) == outcome(visit(plain, link, keeps=False)), link.href


def test_a_change_builds_only_the_figures_that_it_affects(studies, built):
    study = Study(studies[1].store)
    counts = []
    for link in ("feature=exponent_O1", "feature=exponent_O1&age=20-60", "feature=exponent_Fz", "feature=exponent_O1"):
        assert visit(study, Link.parse(f"lifespan?{link}")).html().count('class="ec-figure"') == 2
        counts.append(built())
    assert counts == [2, 1, 1, 0]


def test_each_condition_has_its_own(studies):
    served, plain = studies
    closed, opened = (Link.parse(f"lifespan?feature=exponent_O1&condition=eyes-{eyes}") for eyes in ("closed", "open"))
    assert visit(served, closed).html() != visit(served, opened).html() == visit(plain, opened, keeps=False).html()


def test_a_kept_view_still_says_what_is_wrong_with_its_link(studies):
    link = Link.parse("lifespan?feature=nothing&at_age=500&idle=1")
    first, second = (visit(studies[0], link).scene.problems() for _ in range(2))
    assert len(first) == 3
    assert second == first


def test_a_part_must_declare_its_controls(studies):
    drawn = Visit(ViewState(studies[0], Link()), True, {}, [])
    with pytest.raises(ValueError, match="reads \\['colour'\\]"):
        drawn.part(lambda area: area.choose("colour", "Colour", {"red": "Red"}))
