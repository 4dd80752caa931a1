"""What is planted in the simulated cohort. Tests compare the pipeline's findings with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import TEN_TWENTY, THIRTY_TWO

SEED = 2024


class Site(NamedTuple):
    """Whom a site records, and with what."""

    people: int
    ages: tuple[float, float]
    channels: tuple[str, ...]
    label: str  # how the amplifier writes a channel's name
    reference: tuple[str, ...]
    sfreq: float
    line_frequency: float
    gain: float
    highpass: float  # Hz, first order
    lowpass: float  # Hz, first order
    noise: float  # µV/√Hz


_IFCN = (*TEN_TWENTY, "F9", "F10", "T9", "T10", "P9", "P10")
SITES = {
    "Site A": Site(85, (5, 30), TEN_TWENTY, "EEG {old}-REF", ("FCz",), 200, 60, 0.92, 0.9, 70, 0.22),
    "Site B": Site(90, (6, 65), THIRTY_TWO, "{name}", ("FCz",), 250, 50, 1.0, 0.1, 100, 0.12),
    "Site C": Site(85, (8, 85), TEN_TWENTY, "{old}-LE", ("A1", "A2"), 200, 50, 1.15, 1.6, 35, 0.18),
    "Site D": Site(75, (18, 80), _IFCN, "{upper}", ("CPz",), 256, 60, 0.85, 0.5, 20, 0.10),
    "Site E": Site(65, (35, 85), TEN_TWENTY, "{name}", ("AFz",), 250, 50, 1.1, 0.3, 100, 0.30),
}


class Connection(NamedTuple):
    """Two cortical patches, under two channels, whose coupling in one band moves a score."""

    score: str
    band: str
    channel: str
    channel_b: str
    sign: int


BAND_EDGES = {"theta": (4, 8), "beta": (12.5, 25), "high_beta": (25, 30), "gamma1": (30, 40)}
CONNECTIONS = (
    Connection("distributed_accuracy", "beta", "F3", "P4", 1),
    Connection("distributed_accuracy", "beta", "F4", "P3", 1),
    Connection("distributed_rt", "gamma1", "Fp1", "C4", -1),
    Connection("distributed_rt", "gamma1", "C3", "O2", 1),
    Connection("focused_accuracy", "theta", "F7", "P8", 1),
    Connection("focused_accuracy", "theta", "F8", "P7", 1),
    Connection("focused_rt", "high_beta", "Fp2", "T7", -1),
    Connection("focused_rt", "high_beta", "T8", "O1", -1),
)
# Mean and SD: accuracy in per cent, reaction time in ms.
SCORES = {
    "distributed_accuracy": (78, 6),
    "distributed_rt": (560, 70),
    "focused_accuracy": (86, 4),
    "focused_rt": (450, 55),
}
_SHARE_FROM_CONNECTIONS, _SHARE_FROM_AGE = 0.36, 0.1  # of a score's variance

# Share of people, then factors on the amplitude of everything and of alpha alone.
PHENOTYPES = {"typical": (0.8, 1.0, 1.0), "low voltage": (0.1, 0.4, 0.45), "high voltage": (0.1, 1.9, 1.3)}

CLINICAL_PEOPLE = 30
CLINICAL_ALPHA_SLOWING = 0.9  # Hz
CLINICAL_THETA_GAIN = 1.9

FOLLOWED_PEOPLE, VISITS = 9, 12
CHANGED_VISIT = 9  # at this visit the first followed person's theta is far above their own range
_CHANGE_IN_THETA = 3.0

# People who were also recorded with eyes open, by group, and their sites. Opening the eyes scales alpha's amplitude.
EYES_OPEN_PEOPLE = {"control": 30, "clinical": 10}
EYES_OPEN_SITES = ("Site C", "Site E")
EYES_OPEN_ALPHA = {"control": 0.4, "clinical": 0.65}

# From a day on, one site's files were saved through a band-pass that their headers do not state.
BATCH_SITE, BATCH_FROM, BATCH_PASSBAND = "Site D", "2024-07-22", (1.5, 42.0)

FAULTS = {"flat channel": 6, "noisy channel": 6, "blinks": 6, "movement": 5, "over-cleaned": 6, "too short": 2}


def alpha_frequency(age: FloatArray) -> FloatArray:
    """The typical alpha frequency in Hz: it rises through childhood and slows from middle age."""
    return 10.3 - 2.2 * np.exp(-(age - 5) / 5.5) - 1.1 * (np.clip(age - 25, 0, None) / 60) ** 1.5


def exponent(age: FloatArray) -> FloatArray:
    """The typical aperiodic exponent of the sources: it falls with log age."""
    return 1.55 - 0.17 * np.log(age / 5)


def planted_recordings(seed: int = SEED) -> pd.DataFrame:
    """A row a recording: who it is, their scores, and every parameter of their signal."""
    rng = np.random.default_rng(seed)
    people = _draw_people(rng)
    adults = people[
        (people["site"] == "Site B") & people["age"].between(22, 50) & (people["subject_group"] == "control")
    ]
    followed = adults["subject_id"].iloc[:FOLLOWED_PEOPLE]
    rows = people.loc[people.index.repeat(np.where(people["subject_id"].isin(followed), VISITS, 1))]
    rows = rows.reset_index(drop=True)
    month = rows.groupby("subject_id").cumcount()
    rows["session"] = "ses-" + (month + 1).astype(str)
    rows["recording_id"] = rows["subject_id"].where(
        ~rows["subject_id"].isin(followed), rows["subject_id"] + "_" + rows["session"]
    )
    rows["date"] += pd.to_timedelta(30 * month + rng.integers(-3, 4, len(rows)), unit="D")
    rows["age"] = (rows["age"] + month / 12).round(2)

    # What differs from day to day in one person.
    for name, sd in {"amplitude": 0.04, "alpha": 0.12, "theta": 0.12, "beta": 0.1}.items():
        rows[name] *= rng.lognormal(0, sd, len(rows))
    rows["alpha_frequency"] += rng.normal(0, 0.15, len(rows))
    rows["exponent"] += rng.normal(0, 0.04, len(rows))
    rows["changed"] = (rows["subject_id"] == followed.iloc[0]) & (month + 1 == CHANGED_VISIT)
    rows.loc[rows["changed"], "theta"] *= _CHANGE_IN_THETA

    faults = np.repeat(list(FAULTS), list(FAULTS.values()))
    spoiled = rng.choice(rows.index[~rows["subject_id"].isin(followed)], len(faults), replace=False)
    rows["fault"] = pd.Series(faults, index=spoiled).reindex(rows.index, fill_value="")
    on_one_channel = rows["fault"].str.endswith("channel")
    rows["bad_channel"] = np.where(on_one_channel, rng.choice(TEN_TWENTY, len(rows)), "")
    rows["signal_seed"] = rng.integers(2**31, size=len(rows))
    return rows.assign(band_passed=(rows["site"] == BATCH_SITE) & (rows["date"] >= BATCH_FROM))


def planted_eyes_open(planted: pd.DataFrame) -> pd.DataFrame:
    """The eyes-open recordings of some visits of `planted_recordings`, from a random stream of their own."""
    rng = np.random.default_rng([SEED, 1])
    sound = planted[planted["site"].isin(EYES_OPEN_SITES) & (planted["fault"] == "") & (planted["age"] > 18)]
    rows = pd.concat(
        sound[sound["subject_group"] == group].sample(people, random_state=rng)
        for group, people in EYES_OPEN_PEOPLE.items()
    ).sort_index()
    return rows.assign(
        recording_id=rows["recording_id"] + "_eyes-open",
        alpha=rows["alpha"] * rows["subject_group"].map(EYES_OPEN_ALPHA) * rng.lognormal(0, 0.2, len(rows)),
        signal_seed=rng.integers(2**31, size=len(rows)),
    )


def planted_variables(planted: pd.DataFrame) -> pd.DataFrame:
    """For rows of `planted_recordings`: a symptom score that rises as alpha slows, and a category of no effect."""
    own = [np.random.default_rng([SEED, seed]) for seed in planted["head_seed"]]
    slowing = alpha_frequency(planted["age"].to_numpy()) - planted["alpha_frequency"]
    score = 12 + 4 * slowing + 6 * (planted["subject_group"] == "clinical") + [rng.normal(0, 3) for rng in own]
    hands = [str(rng.choice(["right", "left", "mixed"], p=[0.8, 0.14, 0.06])) for rng in own]
    return pd.DataFrame({"symptom_score": score.round().clip(lower=0), "handedness": hands})


def _draw_people(rng: np.random.Generator) -> pd.DataFrame:
    site = np.repeat(list(SITES), [site.people for site in SITES.values()])
    n = len(site)
    # Halfway between even in age and even in log age, as lifespan cohorts favour the young.
    ends = [(np.sqrt(site.ages[0]), np.sqrt(site.ages[1])) for site in SITES.values()]
    age = np.concatenate(
        [rng.uniform(*roots, site.people) ** 2 for site, roots in zip(SITES.values(), ends, strict=True)]
    )
    clinical = np.isin(np.arange(n), rng.choice(np.flatnonzero(age > 18), CLINICAL_PEOPLE, replace=False))
    shares, overall, alpha = np.array(list(PHENOTYPES.values())).T
    kind = rng.choice(len(shares), n, p=shares)
    female = rng.random(n) < 0.52
    youth = np.exp(-(age - 5) / 10)
    people = pd.DataFrame(
        {
            "subject_id": [f"sim-{number:03d}" for number in rng.permutation(n) + 1],
            "site": site,
            "age": age,
            "sex": np.where(female, "F", "M"),
            "subject_group": np.where(clinical, "clinical", "control"),
            "date": pd.Timestamp("2024-01-08") + pd.to_timedelta(rng.integers(0, 300, n), unit="D"),
            "phenotype": np.array(list(PHENOTYPES))[kind],
            "amplitude": (1 + 0.5 * youth) * overall[kind] * np.where(female, 1.03, 0.97) * rng.lognormal(0, 0.12, n),
            "exponent": exponent(age) + rng.normal(0, 0.15, n),
            "alpha_frequency": alpha_frequency(age) - CLINICAL_ALPHA_SLOWING * clinical + rng.normal(0, 0.75, n),
            "alpha": (1.1 - 0.004 * age - 0.2 * youth) * alpha[kind] * rng.lognormal(0, 0.25, n),
            "theta": (1 + youth) * np.where(clinical, CLINICAL_THETA_GAIN, 1) * rng.lognormal(0, 0.3, n),
            "beta": (0.7 + 0.006 * age) * np.where(female, 1.08, 0.92) * rng.lognormal(0, 0.3, n),
            "head_seed": rng.integers(2**31, size=n),
        }
    )
    traits = rng.standard_normal((n, len(CONNECTIONS)))
    people["coupling"] = list(np.clip(0.55 + 0.2 * traits, 0, 0.98))
    prime = -(np.log(age / 28) ** 2)  # performance is best in the late twenties
    for score, (mean, sd) in SCORES.items():
        signs = np.array([connection.sign * (connection.score == score) for connection in CONNECTIONS])
        standard = (
            np.sqrt(_SHARE_FROM_CONNECTIONS) * traits @ signs / np.linalg.norm(signs)
            + np.sqrt(_SHARE_FROM_AGE) * (prime - prime.mean()) / prime.std() * (-1 if score.endswith("rt") else 1)
            + np.sqrt(1 - _SHARE_FROM_CONNECTIONS - _SHARE_FROM_AGE) * rng.standard_normal(n)
        )
        people[score] = (mean + sd * standard).round(1)
    return people.sort_values("subject_id", ignore_index=True)
