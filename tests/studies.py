"""Small simulated studies as files, and ways to compare the stores built from them."""

import numpy as np
import pandas as pd

from eegcohort.settings.file import parse_settings
from eegcohort.simulate.demo import simulate
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES

QUICK = "[cleaning]\nica = false\n[connectivity]\nmetrics = []\n"
MODELS = ("brain_age", "attention")


def settings_of(text):
    return parse_settings(text, "study.toml")


def feature_rows(people=150, features=6, sites=("north", "south"), seed=0, prefix="person"):
    """Features with an age trend and a site effect, and a score that follows the first."""
    rng = np.random.default_rng(seed)
    age, site = rng.uniform(8, 80, people).round(3), rng.integers(len(sites), size=people)
    noise = rng.standard_normal((people, features))
    values = np.exp(0.4 * np.log(age)[:, None] + 0.3 * site[:, None] + 0.2 * noise)
    return pd.DataFrame(
        {
            "participant_id": [f"{prefix}-{number:04d}" for number in range(people)],
            "site": np.array(sites)[site],
            "age": age,
            "sex": rng.choice(["F", "M"], people),
            **{f"x{number}": column for number, column in enumerate(values.T)},
        }
    )


def write(rows, path):
    rows.to_csv(path, index=False)
    return path


def write_recordings(folder, numbers):
    """Some of the demo's faultless recordings, as FIF files."""
    folder.mkdir(exist_ok=True)
    planted = planted_recordings().query("fault == '' and phenotype == 'typical' and site == 'Site A'")
    for number in numbers:
        simulate(planted.iloc[number].to_dict()).save(folder / f"sub-{number:02d}_raw.fif", verbose="error")
    return folder


def info(path):
    with Store(path) as store:
        return store.info


def table(path, name, **equals):
    with Store(path) as store:
        return store.table(name, **equals)


def assert_same_numbers(one, other):
    """Two stores agree to the last bit, in all but their timings and build ids."""
    with Store(one) as first, Store(other) as second:
        for name in TABLES.keys() - {"store_info", "build_stages"}:
            pd.testing.assert_frame_equal(first.table(name), second.table(name), check_exact=True, obj=name)
