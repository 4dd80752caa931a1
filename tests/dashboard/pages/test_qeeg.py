"""A store that was scored against published norms, on the qEEG page and on every other."""

import numpy as np
import pytest

from eegcohort.core.pages import PAGES
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.pipeline.score import score
from eegcohort.selection import Link
from eegcohort.store.exports import export_tables
from eegcohort.store.reader import Store
from eegcohort_dashboard.output.report import cohort_report
from eegcohort_dashboard.server.shell import menu_of_pages
from eegcohort_dashboard.view.scene import Study, ViewState
from tests.dashboard.test_every_page import assert_readable
from tests.pages import render
from tests.published import clinic, write_norms


@pytest.fixture(scope="module")
def store(built_once):
    def make(path):
        people = clinic()
        people["site"] = np.where(people["participant_id"] == "p17", "Annex", "Clinic")
        people.loc[people["participant_id"] == "p16", "age"] = 3
        score(people, write_norms(path.with_suffix(".norms")), path, jobs=1)

    with Store(built_once("published", make)) as opened:
        yield opened


@pytest.mark.parametrize("link", [*PAGES, "subject?subject=p16", "qeeg?subject=p16"])
def test_every_page_says_whose_norms_they_are_and_which_site_is_adjusted(store, link):
    drawn = render(store, link)
    assert_readable(drawn)
    assert not drawn.problems
    assert "Scored against the Cuban qEEG norms. Calibrated on local controls: Clinic (12 controls)." in drawn.text
    assert "Not adjusted for site: Annex." in drawn.text


def test_a_persons_z_stand_by_channel_and_frequency(store):
    drawn = render(store, "qeeg", subject="p12", hz=5.1)
    [cells] = drawn.figures["z-spectrum"].to_dict()["data"]
    assert (len(cells["y"]), cells["zmin"]) == (19, -3)
    assert "theta power at F3" in drawn.finding
    assert "nearest bin with a z is 5.08 Hz" in drawn.text
    assert {"z-by-band", "z-at-frequency"} <= drawn.figures.keys()


def test_the_page_opens_on_the_mean_of_the_patients(store):
    drawn = render(store, "qeeg", site="Clinic")
    z = store.table("feature_values", feature="scaled_band_power_theta_F3", recording_id=["p12", "p13", "p14", "p15"])
    assert drawn.finding.startswith("The group patient (4 people)")
    assert f"theta power at F3 (mean z = +{z['z'].mean():.1f})" in drawn.finding
    assert set(drawn.tables["controls-fit"]["Norms"]) == {"As published", "Calibrated, held out"}


def test_subject_leads_here_and_claims_no_chance_rate(store):
    drawn = render(store, "subject", subject="p17")
    assert any("qeeg" in link for link in drawn.links)
    assert "chance" not in drawn.text


def test_a_person_without_z_is_told_why(store):
    assert "outside the norms' 5 to 87 years" in render(store, "qeeg", subject="p16").text


def test_the_sidebar_and_the_report_hold_the_page(store):
    assert "qeeg" in menu_of_pages(ViewState(Study(store), Link()))
    report = cohort_report(Study(store), Link())
    assert 'id="qeeg"' in report
    assert "Havana" in report
    assert "GAMLSS" not in report


def test_exports_keep_the_z_and_whose_norms_they_are(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    drawn = render(tmp_path / "copy.duckdb", "qeeg")
    assert drawn.finding == render(store, "qeeg").finding
    export_tables(store, tmp_path / "tables", "csv", "wide")
    assert any("Cuban" in path.read_text("utf-8") for path in (tmp_path / "tables").rglob("*.csv"))
