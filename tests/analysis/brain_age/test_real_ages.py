import pytest

from eegcohort.pipeline.build import build
from eegcohort.store.reader import Store

pytestmark = pytest.mark.real_data


def errors_and_coverage(path, inputs, participants=()):
    skip = ["harmonization", "norms", "attention", "stability", "phenotypes"]
    build(inputs, path, participants=participants, skip=skip, jobs=1)
    with Store(path) as store:
        errors = store.table("model_scores", target="age", metric="mae").groupby(["validation", "model"])["value"].min()
        people = store.table("brain_age").merge(store.table("recordings"))
    coverage = people["age"].between(people["low"], people["high"]).mean()
    print(errors.unstack(0).round(2), f"coverage {coverage:.3f} of {len(people)}", sep="\n")
    return errors, coverage


def test_five_sites_beats_untuned_svr_and_the_median_at_unseen_sites(shared, tmp_path):
    errors, coverage = errors_and_coverage(tmp_path / "s.duckdb", [shared / "data/five-sites/features.csv"])
    assert errors["kfold", "baseline_median"] == pytest.approx(17.3, abs=0.2)
    assert errors["kfold", "baseline_site"] == pytest.approx(13.1, abs=0.2)
    assert errors["kfold", "default"] <= 11.35
    assert errors["site_out", "default"] < errors["site_out", "baseline_median"] == pytest.approx(20.5, abs=0.05)
    assert errors["site_calibrated", "default"] <= 12.5 < errors["site_calibrated", "baseline_median"]
    assert 0.85 <= coverage <= 0.95


def test_child_spectra_beats_ridge_on_log_age(shared, tmp_path):
    folder = shared / "data/child-spectra"
    errors, coverage = errors_and_coverage(
        tmp_path / "s.duckdb", [folder / "spectra.parquet"], [folder / "participants.csv"]
    )
    assert errors["kfold", "baseline_median"] == pytest.approx(5.8, abs=0.1)
    assert errors["kfold", "default"] <= 4.25
    assert 0.85 <= coverage <= 0.95
