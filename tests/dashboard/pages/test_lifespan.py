from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.pipeline.stages import STAGES
from eegcohort_dashboard.pages.lifespan import _course
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

norms = STAGES["norms"]

N = 240


def normed_store(path, columns, **people):
    cohort = make_cohort(pd.DataFrame(columns), list(columns), **people)
    return store_of(path, *run_stages(cohort, {"norms": norms}))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    rng = np.random.default_rng(0)
    age, male = np.geomspace(5, 80, N), np.arange(N) % 2

    def noisy(median, sd=0.3):
        return median + rng.normal(0, sd, N)

    columns = {
        "alpha_peak_O1": noisy(10 - np.log(age / 25) ** 2 + 0.5 * male),
        "alpha_peak_O2": noisy(10),
        "alpha_peak_Fz": noisy(9),
        "exponent_O1": noisy(3 - 0.5 * np.log(age), 0.1),
        "psi_alpha_F3_P4": noisy(0.1 * np.log(age), 0.03),
        "psi_alpha_O1_O2": noisy(0.7, 0.03),
        "wild": np.r_[500, noisy(5)[1:]],
        "two_peaks": noisy(5 * rng.integers(2, size=N)),
        "rating": rng.integers(1, 4, N),
        "constant": np.ones(N),
    }
    site = np.where(np.arange(N) % 3, "North", "South")
    people = {"age": age, "sex": np.where(male, "M", "F"), "site": site}
    people["site_adjustment"] = np.where(site == "South", "unadjusted", "fitted")
    with normed_store(tmp_path_factory.mktemp("lifespan") / "x.duckdb", columns, **people) as opened:
        yield opened


def points(drawn):
    return {trace.name: len(trace.x) for trace in drawn.figures["centile-fan"].data if trace.mode == "markers"}


@pytest.mark.parametrize(
    ("feature", "words"),
    [
        ("alpha_peak_O1", ["Alpha peak frequency, O1: the median rises from 7.", ", then falls to ", "240 recordings"]),
        ("exponent_O1", ["the median falls from 2.", "at age 5 to 0.", "at 80;"]),
        ("alpha_peak_O2", ["is about 10.0", "Hz, with no clear change from age 5 to 80"]),
        ("constant", ["constant has no norm. 100% of the reference people have the same value"]),
    ],
)
def test_the_finding_tells_the_course_of_the_median(store, feature, words):
    finding = render(store, "lifespan", feature=feature).finding
    assert all(part in finding for part in words), finding


def test_a_gentle_hump_is_not_told_as_a_rise_between_its_ends():
    medians = {6: 9.5, 18: 10.3, 44: 9.7}
    rows = [(age, centile, median + (centile - 50) / 45) for age, median in medians.items() for centile in (25, 50, 75)]
    course = _course(pd.DataFrame(rows, columns=["age", "centile", "value"]), 110, "Hz")
    assert course == "rises from 9.5 Hz at age 6 to 10.3 Hz at 18, then falls to 9.7 Hz at 44"


def test_the_filter_moves_the_points_and_the_trend_but_not_the_norms(store):
    whole, north = render(store, "lifespan"), render(store, "lifespan", site="North")
    assert points(whole) == {"North": 160, "South (unadjusted)": 80}
    assert points(north) == {"North": 160}
    assert north.metrics == whole.metrics
    assert [trace.name for trace in north.figures["group-trend"].data if trace.name] == [
        "Whole reference (240)",
        "This group (160)",
    ]


def test_each_sex_has_its_own_curves_and_the_age_can_be_chosen(store):
    female, male = (render(store, "lifespan", curve_sex=sex, at_age=40) for sex in "FM")
    medians = [float(drawn.metrics["Median"].removesuffix(" Hz")) for drawn in (female, male)]
    assert medians == pytest.approx([9.78, 10.28], abs=0.12)
    assert sum(points(female).values()) == N / 2


def test_a_channel_gets_topomaps_and_a_pair_gets_networks(store):
    assert "scalp-by-age" in render(store, "lifespan").figures
    assert {"network-at-age", "network-change"} <= render(store, "lifespan", feature="psi_alpha_F3_P4").figures.keys()


def test_a_far_value_is_counted_and_does_not_flatten_the_fan(store):
    drawn = render(store, "lifespan", feature="wild")
    assert drawn.figures["centile-fan"].layout.yaxis.range[1] < 10
    assert "Far values out of view: 1" in drawn.text


def test_zeros_that_harmonization_moved_are_drawn_at_zero(tmp_path):
    raw = np.random.default_rng(0).normal(10, 1, (60, 1)) * (np.arange(60) % 4 > 0)[:, None]
    cohort = replace(make_cohort(raw, age=np.arange(20, 80)), harmonized=raw + 2)
    with store_of(tmp_path / "x.duckdb", *run_stages(cohort, {"norms": norms})) as moved:
        drawn = render(moved, "lifespan")
    (people,) = [trace for trace in drawn.figures["centile-fan"].data if trace.mode == "markers"]
    assert (people.y == 0).sum() == 15
    assert "Exact zeros, 25% of the values, share one centile" in drawn.text


def test_poor_and_recalibrated_norms_are_named(store):
    assert "poorly calibrated" in render(store, "lifespan", feature="rating").text
    assert "recalibrated" in render(store, "lifespan", feature="two_peaks").text
    drawn = render(store, "lifespan")
    assert "This feature's centiles are poorly calibrated" not in drawn.text
    assert drawn.tables["calibration"]["Feature"].iloc[0] == "rating"
    assert drawn.tables["features-without-a-norm"]["Feature"].tolist() == ["constant"]


@pytest.mark.parametrize("ages", [[0], [20], [0, 0.2, 0.4, 0.6, 0.8], [0, 1, 5, 30, 90], [22.5, 67.5]])
@pytest.mark.parametrize("axis", ["linear", "log"])
def test_narrow_binned_and_infant_ages_draw(tmp_path, ages, axis):
    values = np.random.default_rng(0).normal(5, 1, (3, 30))
    columns = dict(zip(["exponent_O1", "exponent_O2", "offset_O1"], values, strict=True))
    with normed_store(tmp_path / "x.duckdb", columns, age=np.resize(ages, 30)) as narrow:
        drawn = render(narrow, "lifespan", age_axis=axis)
    assert "nan" not in drawn.finding + "".join(drawn.metrics.values())
    off_axis = 30 * ages.count(0) // len(ages) * (axis == "log")
    assert sum(points(drawn).values()) == 30 - off_axis
    assert (f"the {off_axis} recordings at age 0" in drawn.text) == bool(off_axis)
    assert "rest on 30 people" in drawn.text


def test_the_demo_shows_the_13_features_and_spectra_by_age(demo_store):
    drawn = render(demo_store, "lifespan")
    assert len(drawn.figures["small-multiples"].layout.annotations) == 13
    peaks = [
        trace.x[trace.x > 6][trace.y[trace.x > 6].argmax()] for trace in drawn.figures["spectra-by-age"].data[:4:3]
    ]
    assert peaks[0] < peaks[1]
