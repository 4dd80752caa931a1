import mne
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import InputError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.score import score
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from tests.heads import FOUR, FOURTEEN, potentials, record

SETTINGS = Settings(
    cleaning={"ica": False},
    single_channel={"pmp_channels": []},
    connectivity={"metrics": []},
    phenotypes={"generations": 2},
)


def write(folder, layouts, first=0):
    folder.mkdir()
    for seed, channels in enumerate(layouts, first):
        data = record(potentials(seed, seconds=24), channels).data * 1e-6
        raw = mne.io.RawArray(data, mne.create_info(list(channels), 250, "eeg"), verbose="error")
        raw.save(folder / f"p{seed:02}_EC.fif", verbose="error")
    return folder


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    recordings = write(folder / "lab", [FOURTEEN] * 10 + [TEN_TWENTY] * 5 + [FOUR])
    skip = set(STAGES) - {"phenotypes", "harmonization"}
    build([recordings], folder / "cohort.duckdb", settings=SETTINGS, jobs=1, skip=skip)
    return folder / "cohort.duckdb"


def test_each_layout_is_a_site_of_its_own_or_left_out(mixed):
    with Store(mixed) as store:
        recordings, warnings = store.table("recordings"), store.table("notes", is_warning=True)["note"]
        assert recordings["recording_id"].iloc[-1] not in set(store.table("feature_values")["recording_id"])
    usual = recordings["site"].iloc[0]
    assert recordings["site"].tolist()[:15] == [usual] * 10 + [f"{usual} (full cap)"] * 5
    assert recordings["reason_kind"].dropna().tolist() == ["other layout"]
    assert warnings.str.contains("layout").sum() == 2


def test_phenotypes_use_the_channels_that_most_recordings_have(mixed):
    with Store(mixed) as store:
        assert set(store.table("phenotype_maps")["channel"]) == set(FOURTEEN)
        assert len(store.table("phenotype_epochs")) == 10


def test_new_people_are_scored_only_against_their_own_layout(mixed, tmp_path):
    score([write(tmp_path / "lab", [TEN_TWENTY, FOUR], 50)], mixed, tmp_path / "new.duckdb", jobs=1)
    with Store(tmp_path / "new.duckdb") as store:
        recordings = store.table("recordings")
    assert recordings["site"][0].endswith("(full cap)")
    assert recordings["reason_kind"][1] == "other layout"
    with pytest.raises(InputError, match="norms of its own layout"):
        score([write(tmp_path / "other", [FOUR], 60)], mixed, tmp_path / "none.duckdb", jobs=1)
