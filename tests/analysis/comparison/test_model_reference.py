"""The model against R's mmrm, lmerTest and emmeans, whose figures reference/models.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eegcohort.comparison.model_design import design_model
from eegcohort.stats.mixed import RepeatedMeasures
from eegcohort.stats.model import ModelFit
from eegcohort.stats.regression import RobustModel

REFERENCE = Path(__file__).with_name("reference")


def in_r(case, table):
    return pd.read_csv(REFERENCE / "figures.csv").query("case == @case and table == @table")


def modelled(rows, formula, term):
    rows = rows.rename(columns={"id": "subject_id", "group": "subject_group", "visit": "session", "dose": "var.dose"})
    visit = rows.sort_values("session").groupby("subject_id").cumcount() + 1
    design = design_model(rows.assign(visit=visit, site="A", in_reference=False), formula, term)
    return design, design.recordings[["y"]].to_numpy()


def simulated(name):
    return pd.read_csv(REFERENCE / "simulated.csv").query("design == @name")


def contrasts(design, fit):
    return pd.concat(fit.tests([row[None] for row in design.contrasts(every_pair=True).values()]))


def in_our_order(figures):
    """R runs through the pairs by their higher level."""
    return figures.sort_values("name", key=lambda names: names.map(lambda name: name.split()[::-1]))


@pytest.mark.parametrize(("name", "case"), [("trial", "mmrm"), ("diary", "lmer")])
def test_means_and_contrasts_of_unbalanced_visits_are_rs(name, case):
    design, values = modelled(simulated(name), "group * visit + dose", "group:visit")
    fit, theirs = ModelFit(values, design.model(), "raw"), in_our_order(in_r(case, "contrasts"))
    np.testing.assert_allclose(
        pd.concat(fit.means(design.cells()[1]))["mean"], in_r(case, "means")["estimate"], atol=1e-4
    )
    np.testing.assert_allclose(contrasts(design, fit)["estimate"], theirs["estimate"], atol=1e-4)


def test_the_sandwich_and_its_degrees_of_freedom_are_mmrms(monkeypatch):
    """mmrm takes the covariance as known, and has no strata."""
    whiten = RepeatedMeasures.whiten
    monkeypatch.setattr(
        RepeatedMeasures, "whiten", lambda *given: (w := whiten(*given))._replace(uncertainty=0 * w.uncertainty)
    )
    design, values = modelled(simulated("trial"), "group * visit + dose", "group:visit")
    numbers, theirs = design.model(), in_our_order(in_r("mmrm", "contrasts"))
    rows = [*(row[None] for row in design.contrasts(every_pair=True).values()), numbers.term]
    fit = RobustModel(numbers.columns, rows, 0 * numbers.strata, numbers.clusters, numbers.repeats).fit(values)
    np.testing.assert_allclose(fit.error[:-1, 0], theirs["error"], rtol=1e-4)
    np.testing.assert_allclose(fit.df[:-1, 0], theirs["df"], rtol=1e-4)
    assert fit.wald[-1, 0] / 4 == pytest.approx(in_r("mmrm", "test")["estimate"].item(), abs=1e-3)


def test_counting_the_covariances_own_error_widens_mmrms_errors_a_little():
    design, values = modelled(simulated("trial"), "group * visit + dose", "group:visit")
    ours = contrasts(design, ModelFit(values, design.model(), "raw"))
    ratios = ours["error"].to_numpy() / in_our_order(in_r("mmrm", "contrasts"))["error"].to_numpy()
    assert ((ratios >= 1) & (ratios < 1.1)).all()


def test_differences_of_slopes_are_those_of_emtrends():
    design, values = modelled(simulated("trial").query("visit == 'v1'"), "group * dose", "group:dose")
    ours = contrasts(design, ModelFit(values, design.model(), "raw"))
    np.testing.assert_allclose(ours["estimate"], in_r("slopes", "contrasts")["estimate"], rtol=1e-6)


def test_adjusting_for_baseline_is_ancova_with_a_slope_for_each_group():
    rows = simulated("trial").query("visit != 'v3'")
    design, values = modelled(rows[rows.duplicated("id", keep=False)], "group * visit + baseline", "group")
    ours = contrasts(design, ModelFit(values, design.model(), "raw"))
    # The groups' common baseline is their weighted mean here, and their plain mean there.
    np.testing.assert_allclose(ours["estimate"], in_r("ancova", "contrasts")["estimate"], atol=0.01)


@pytest.mark.real_data
@pytest.mark.parametrize("band", ["theta_P3", "alpha_P3", "beta_P3"])
def test_real_visits_differ_as_in_r(shared, band):
    rows = pd.read_csv(shared / "data/retest-spectra/band_power.csv")
    design, values = modelled(rows.rename(columns={"participant_id": "id", band: "y"}), "visit", "visit")
    fit, theirs = ModelFit(values, design.model(), "log"), in_r(f"mmrm {band}", "contrasts")
    ours, [test] = contrasts(design, fit), fit.tests()
    for case in ("mmrm", "lmer"):
        np.testing.assert_allclose(
            ours["db"], 10 / np.log(10) * in_r(f"{case} {band}", "contrasts")["estimate"], rtol=1e-5
        )
    np.testing.assert_allclose(ours[["df_error", "p"]], theirs[["df", "p"]], rtol=1e-4)
    # Ours is Hotelling's exact test, which has one degree of freedom fewer.
    assert test["statistic"].item() * 59 / 58 == pytest.approx(
        in_r(f"mmrm {band}", "test")["estimate"].item(), abs=1e-3
    )
