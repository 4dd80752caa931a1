"""A file from before format 3 gets the decisions that a build would make."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from eegcohort.comparison.groups import compare
from eegcohort.pipeline.score import score
from eegcohort.store.connection import attach
from eegcohort.store.reader import Store


def planted(released, folder):
    """The release's store, with 997 in one feature and no peak in another for a quarter of the recordings."""
    path = shutil.copyfile(released / "store.duckdb", folder / "planted.duckdb")
    with attach(path, "READ_WRITE") as connection:
        positive = "SELECT feature_key FROM value_tiles GROUP BY 1 HAVING min(raw) > 0 AND max(raw) < 50 ORDER BY 1"
        keys = [key for (key,) in connection.execute(positive).fetchall()[:2]]
        for key, number in zip(keys, (997, 0), strict=True):
            change = "UPDATE value_tiles SET raw = $1, harmonized = $1 WHERE feature_key = $2 AND recording_key % 4 = 0"
            connection.execute(change, [number, key])
        names = dict(connection.execute("FROM feature_keys").fetchall())
        before = connection.execute("SELECT recording_id, feature, raw FROM feature_values").df()
    return path, *(names[key] for key in keys), before


def test_codes_leave_the_values_and_nothing_is_lost(released, tmp_path):
    path, coded, peak, before = planted(released, tmp_path)
    with Store(path) as store:
        values, cells = store.table("feature_values", list(before)), store.table("coded_values", variable=None)
        assert store.table("features", two_part=True)["feature"].tolist() == [peak]
        result = compare(store, "sex=F", "sex=M", [coded])
    assert set(cells["feature"]) == {coded}
    assert len(cells) == (before["raw"] == 997).sum() > 0
    after, keys = pd.concat([values, cells.rename(columns={"code": "raw"})[list(before)]]), ["recording_id", "feature"]
    np.testing.assert_array_equal(after.sort_values(keys)["raw"], before.sort_values(keys)["raw"])
    with_value = values.loc[values["feature"] == coded, "recording_id"]
    assert result.table[["n_a", "n_b"]].sum(axis=None) == result.people["recording_id"].isin(with_value).sum()


def test_older_norms_give_a_code_no_value(released, tmp_path):
    table = pd.read_csv(released / "new.csv")
    with Store(released / "norms.duckdb") as norms:
        feature = next(name for name in norms.table("features")["feature"] if name in table)
    table.loc[0, feature] = -999
    score(table, released / "norms.duckdb", tmp_path / "new.duckdb", jobs=1)
    with Store(tmp_path / "new.duckdb") as new:
        assert new.table("coded_values", ["feature", "code"]).to_numpy().tolist() == [[feature, -999]]


def test_older_norms_measure_new_people_by_their_own_rest_and_iclabel(released):
    with Store(released / "norms.duckdb") as norms:
        cleaning = norms.settings.cleaning
    assert (cleaning.rest_method, cleaning.iclabel_rate) == ("smoothed", "resampled")


def test_an_older_store_gains_the_site_test_of_presence(released, tmp_path):
    path, _, peak, _ = planted(released, tmp_path)
    with Store(path) as store:
        people = store.table("recordings", in_reference=True, status="included", site_adjustment="fitted")
        people = people.sort_values("visit", kind="stable").drop_duplicates("subject_id")
        rows = people.merge(store.table("feature_values", feature=peak))
        ours = store.table("site_presence", feature=peak, step="before", test="one_way")
        assert store.table("notes", stage="stability", is_warning=True)["note"].str.contains("as a size").any()
    theirs = stats.f_oneway(*(1.0 * (own != 0) for _, own in rows.groupby("site")["raw"]))
    assert (ours["f"].item(), ours["n"].item()) == (pytest.approx(theirs.statistic), len(rows))
