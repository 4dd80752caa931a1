"""The same people give the same n in a page's headline, legends, tables and downloads.

Every expected number is counted here, from the store's ``recordings`` and ``feature_values``.
"""

import io
import re
import zipfile
from typing import NamedTuple

import pandas as pd
import pytest

from eegcohort.comparison.groups import compare
from eegcohort.core.pages import PAGES
from eegcohort.selection import Link
from eegcohort.store.exports import bundle, cohort_sheets
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.scene import Study, ViewState
from tests.pages import render

REAL = pytest.mark.real_data
# The store; a filter, as a link and as a query has it; a feature; and the groups that Compare opens on.
CASES = [
    pytest.param(("clinic", "", "True", "power_alpha_O1", "subject_group", "MDD", "Healthy"), marks=REAL),
    pytest.param(("five_sites", "", "True", "alpha_pw-O1", "sex", "M", "F"), marks=REAL),
    pytest.param(("five_sites", "age=20-60", "20 <= age <= 60", "exponent-O1", "sex", "M", "F"), marks=REAL),
    ("demo", "", "True", "power_alpha_O1", "subject_group", "clinical", "control"),
    ("demo", "sex=F", "sex == 'F'", "alpha_peak_O1", "subject_group", "clinical", "control"),
]


class Case(NamedTuple):
    study: Study
    filter: str
    feature: str
    found: pd.DataFrame  # the filter's recordings, excluded ones too
    included: pd.DataFrame  # with the feature's ``raw``, ``z`` and whether it has a ``size``
    by: str
    groups: tuple[str, str]

    @property
    def people(self):
        return first(self.included)

    def draw(self, page, **parameters):
        return render(self.study, f"{page}?{self.filter}", **parameters)


def first(recordings):
    return recordings.sort_values("visit", kind="stable").drop_duplicates("subject_id")


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0]} {case[1]}")
def case(request):
    name, link, query, feature, by, *groups = request.param
    with Store(request.getfixturevalue(f"{name}_store")) as store:
        found = store.table("recordings").query(f"visit > 0 and ({query})")
        values = store.table("feature_values", ["recording_id", "raw", "z"], feature=feature)
        included = found[found["status"] == "included"].merge(values, how="left")
        included["size"] = included["raw"].notna() & (included["raw"] != 0)
        yield Case(Study(store), link, feature, found, included, by, tuple(groups))


def numbers(pattern, text):
    return [int(part.replace(",", "")) for part in re.search(pattern.replace("#", r"([\d,]+)"), text).groups()]


def points(figure):
    """The recordings that are drawn."""
    return {
        row[0] for trace in figure.data if getattr(trace, "customdata", None) is not None for row in trace.customdata
    }


def legend(names):
    """The numbers of labels such as "control (14)", by their names."""
    return {hit[1]: int(hit[2]) for name in names if (hit := re.fullmatch(r"(.*) \((\d+)\)", name or ""))}


@pytest.mark.parametrize("page", PAGES)
def test_the_header_counts_the_filters_recordings_and_no_point_lies_outside_it(case, page):
    shown = case.found if PAGES[page].with_excluded else case.included
    drawn, everyone = case.draw(page), set(case.study.recordings["recording_id"])
    assert numbers(r"(?m)^# of # recordings", drawn.text) == [len(shown), len(everyone)]
    whole_reference = {"dendrogram", "top-and-bottom-fifths", "retest"}
    whole_people = set(case.study.recordings.merge(shown[["subject_id"]])["recording_id"])
    for name in drawn.figures.keys() - whole_reference:
        rows = [
            trace.customdata for trace in drawn.figures[name].data if getattr(trace, "customdata", None) is not None
        ]
        ids = {str(cell) for own in rows for cell in pd.DataFrame(list(own)).iloc[:, :1].to_numpy().ravel()}
        assert ids & everyone <= whole_people, name


def test_overview(case):
    drawn, people, recordings = case.draw("overview"), len(case.people), len(case.included)
    assert numbers("^# people", drawn.finding) == [people]
    assert (drawn.metrics["People"], drawn.metrics["Recordings"]) == (str(people), str(recordings))
    for name in drawn.tables.keys() & {"demographics", "demographics-by-group"}:
        counts = drawn.tables[name][["People", "Recordings"]]
        assert counts.iloc[-1].tolist() == counts.iloc[:-1].sum().tolist() == [people, recordings]


def test_quality(case):
    if not case.study.store.stage("quality").done:
        return
    drawn = case.draw("quality")
    assert numbers("# of # recordings are included", drawn.text) == [len(case.included), len(case.found)]
    assert set(drawn.tables["quality"]["Recording"]) == set(case.found["recording_id"])
    assert legend(drawn.figures["verdicts-by-site"].data[0].y) == case.found["site"].value_counts().to_dict()


def test_harmonization(case):
    if not case.study.store.stage("harmonization").done:
        return
    drawn, sized = case.draw("harmonization", feature=case.feature), case.people[case.people["size"]]
    boxes = [trace.y[0] for trace in drawn.figures["site-distributions"].data]
    assert legend(boxes) == sized["site_term"].value_counts().to_dict()
    assert points(drawn.figures["age-trend"]) <= set(sized["recording_id"])


def test_explore(case):
    drawn, sized = case.draw("explore", y=case.feature), case.included[case.included["size"]]
    assert points(drawn.figures["explore-plot"]) == set(sized["recording_id"])
    assert (
        numbers(r"; # people\)", drawn.finding)
        == [drawn.tables["association"]["People"].iloc[0]]
        == [len(first(sized))]
    )
    if "spectra" in drawn.figures:
        sizes, table = case.people[case.by].value_counts().to_dict(), drawn.tables["spectra-values"]
        assert legend(trace.name for trace in drawn.figures["spectra"].data) == sizes
        assert set(table["People"]) == set(sizes.values())


def test_compare(case, tmp_path):
    drawn, people = case.draw("compare", feature=case.feature), case.people
    people = people[people.groupby("site")[case.by].transform("nunique") > 1]  # groups are compared within sites
    sizes = [(people[case.by] == group).sum() for group in case.groups]
    assert numbers(r"\(# people\) and .*? \(#\)", drawn.finding) == sizes
    assert drawn.tables["compared-groups"]["People"].tolist() == sizes
    assert drawn.tables["group-comparison"][["n, A", "n, B"]].max().tolist() == sizes
    if "compared-spectra" in drawn.figures:
        named = legend(trace.name for trace in drawn.figures["compared-spectra"].data)
        assert named == dict(zip(case.groups, sizes, strict=True))
    sized = people[people["size"]]
    own = [(sized[case.by] == group).sum() for group in case.groups]
    assert list(map(int, re.findall(r"; (\d+) and (\d+) people\)", drawn.text)[-1])) == own
    shown = case.draw("compare", feature=case.feature, values="raw").figures["compared-feature"]
    assert points(shown) == set(sized["recording_id"])

    key = case.by.removeprefix("subject_")
    compare(case.study.store, *(f"{key}={group}&{case.filter}" for group in case.groups)).to_csv(tmp_path / "out.csv")
    saved = pd.read_csv(tmp_path / "out.csv").query("part != 'presence'").set_index("feature")
    assert saved.loc[case.feature, ["n_a", "n_b"]].tolist() == own


def test_lifespan(case):
    drawn, placed = case.draw("lifespan", feature=case.feature), case.included.dropna(subset="z")
    assert numbers("of # recordings lie outside", drawn.finding) == [len(placed)]
    assert set(placed["recording_id"]) <= points(drawn.figures["centile-fan"]) <= set(case.included["recording_id"])
    if "spectra-by-age" in drawn.figures:
        assert sum(legend(trace.name for trace in drawn.figures["spectra-by-age"].data).values()) == len(case.included)


@pytest.mark.parametrize(
    ("page", "figure", "caption"),
    [
        ("brain-age", "predicted-age", "over # recordings under the filter"),
        ("attention", "predicted-score", "# recordings, each predicted"),
        ("phenotypes", "distances", r"outside the norm: \d+ of # recordings"),
    ],
)
def test_a_models_caption_counts_its_points(case, page, figure, caption):
    drawn = case.draw(page)
    assert (figure in drawn.figures) == case.study.store.stage(PAGES[page].stage).done
    if figure in drawn.figures:
        shown = points(drawn.figures[figure])
        assert numbers(caption, drawn.text) == [len(shown)]
        assert shown == set((case.people if page == "attention" else case.included)["recording_id"])


def test_data(case):
    assert numbers("holds # recordings", case.draw("data").finding) == [len(case.included)]
    recordings = ViewState(case.study, Link.parse(f"data?{case.filter}")).recordings
    sheets = cohort_sheets(case.study.store, recordings, case.study.features.head(3), "wide", ["raw"])
    with zipfile.ZipFile(io.BytesIO(bundle(sheets, "csv"))) as archive:
        for name in ("values_raw.csv", "recordings.csv"):
            assert set(pd.read_csv(archive.open(name))["recording_id"]) == set(case.included["recording_id"])
