"""False and true discoveries when real people are split at random, and one half is recorded differently.

    python -m benchmarks.confounds FOLDER [SPLITS]

FOLDER holds resting recordings of a full cap. Each is measured once under each simulated
fault. The splits then go through the functions behind `compare`, without a store.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.core.catalog import feature_table
from eegcohort.features.recording import measure_signal
from eegcohort.features.summaries import describe
from eegcohort.io.inventory import take_inventory
from eegcohort.quality.batches import find_batches
from eegcohort.quality.confounds import find_confounders, judged_tests
from eegcohort.settings.study import Settings
from eegcohort.stats.comparison import TwoGroupDesign, compare_groups
from eegcohort.stats.multiplicity import by_family
from eegcohort.store.layout import conform
from tests.faults import FAULTS, rhythm

SETTINGS = Settings()


def read(folder):
    """The first two minutes of each recording."""
    signals = [source.read(SETTINGS) for source in take_inventory([folder], [], SETTINGS).sources.values()]
    ends = [min(signal.stretches[0][1], round(120 * signal.sfreq)) for signal in signals]
    return [
        replace(signal, data=signal.data[:, :end], stretches=((0, end),), passband=(0, signal.sfreq / 2), onsets=())
        for signal, end in zip(signals, ends, strict=True)
    ]


def measure(signals, *changes):
    """Everyone's features, and their rows of ``acquisition``."""
    results = []
    for number, signal in enumerate(signals):
        rng = np.random.default_rng(number)
        for change in changes:
            signal = change(signal, rng)
        results.append(measure_signal(signal, SETTINGS))
    rows = conform("acquisition", pd.concat(result.tables["acquisition"] for result in results)).to_pandas()
    return pd.DataFrame([result.features for result in results]), rows


def splits(controls, patients, count):
    """For each random split, the table of a comparison."""
    values = pd.concat([controls[0], patients[0]], ignore_index=True)
    rows = pd.concat([controls[1], patients[1]], ignore_index=True).assign(site="")
    features = feature_table(describe(values.columns, SETTINGS))
    values, people, rng = values[features["feature"]].to_numpy(), len(controls[0]), np.random.default_rng(0)
    for _ in range(count):
        in_a = rng.permutation(people) % 2 == 0
        chosen, ones = np.arange(people) + people * in_a, np.ones((people, 1))
        own = rows.iloc[chosen].reset_index(drop=True)

        def test(some, *columns, in_a=in_a, chosen=chosen, ones=ones):
            design = TwoGroupDesign(in_a, np.zeros(people, int), np.column_stack([ones, *columns]))
            return compare_groups(values[np.ix_(chosen, some.index)], design).set_axis(some.index)

        confounders = find_confounders(own.assign(**find_batches(own)), in_a.astype(float), ones)
        table = features.join(judged_tests(features, confounders, test))
        yield table.assign(
            found=by_family(table["p"], table["family"]) < 0.05,
            found_unadjusted=by_family(table["p_unadjusted"], table["family"]) < 0.05,
        )


def report(name, tables, effect):
    """Print a row, and return whether it meets its limit."""
    shares = []
    for table in tables:
        theta = table[(table["measure"] == "power") & (table["band"] == "theta") & table["summary"].isna()]
        found = [table["found"].any(), table["found_unadjusted"].any(), table["confounded_by"].notna().any()]
        shares.append([*found, theta["found"].mean(), theta["found_unadjusted"].mean()])
    any_found, any_unadjusted, aside, power, power_unadjusted = np.mean(shares, axis=0)
    if effect:
        print(f"{name:32} theta channels found {power:6.1%}, unadjusted {power_unadjusted:6.1%}", flush=True)
        return power >= 0.9 * power_unadjusted
    print(
        f"{name:32} any discovery {any_found:6.1%}, unadjusted {any_unadjusted:6.1%}; confounded {aside:6.1%}",
        flush=True,
    )
    return any_found <= 0.08 and (name != "nothing" or aside <= 0.1)


def main(folder, count=200):
    signals, theta = read(Path(folder)), rhythm(6, 1.6, 2.0)
    plain = measure(signals)
    cases = {"nothing": [], **{name: [fault] for name, fault in FAULTS.items()}}
    cases |= {"more theta": [theta], "more theta, and a band-pass": [theta, FAULTS["a silent band-pass"]]}
    met = [
        report(name, splits(plain, measure(signals, *changes) if changes else plain, int(count)), theta in changes)
        for name, changes in cases.items()
    ]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
