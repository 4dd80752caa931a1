"""Small simulated cohorts and stores for tests."""

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, StageSkipped
from eegcohort.core.catalog import MEASURES, Feature, describe_measured, feature_table
from eegcohort.core.study_design import number_visits
from eegcohort.io.variables import screen_values
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from eegcohort.store.writer import writing

STAGES = ("quality", "harmonization", "norms", "brain_age", "attention", "stability", "phenotypes")


def _describe(name):
    if name.startswith(tuple(f"{measure}_" for measure in MEASURES)):
        return describe_measured(name)
    return Feature(name, name, None, None, None, None, name, None, -np.inf, np.inf)


def make_cohort(values, features=None, attributes=None, arrays=None, **columns):
    """A cohort of ``values`` (recordings, features). Keywords set columns of ``recordings``, such as age or site.

    Feature names that `catalog.feature_name` could have made get their measure, band and channels.
    """
    values = np.array(values, dtype=float)
    ids = [f"p{row:04d}" for row in range(len(values))]
    defaults = {"recording_id": ids, "subject_id": ids, "site": "A", "age": np.nan, "date": pd.NaT}
    defaults |= {"source": "table.csv", "status": "included", "in_reference": True}
    texts = dict.fromkeys(["session", "sex", "subject_group", "reason", "reason_kind", "site_adjustment"])
    given = {name: column.to_numpy() if isinstance(column, pd.Series) else column for name, column in columns.items()}
    recordings = pd.DataFrame(defaults | texts | given).astype(dict.fromkeys(texts, "str") | {"age": float})
    names = [f"f{column}" for column in range(values.shape[1])] if features is None else features
    screened = screen_values(recordings, feature_table(map(_describe, names)), values)
    return Cohort(
        recordings=number_visits(recordings).assign(site_term=recordings["site"]),
        features=screened.features,
        raw=screened.raw,
        attributes=pd.DataFrame(attributes, index=range(len(values))),
        arrays=arrays or {},
    )


def run_stages(cohort, stages, settings=None):
    """Run stage modules, given by name, in order. Returns the final cohort and each result or `StageSkipped`."""
    results = {}
    for name, module in stages.items():
        try:
            results[name] = module.run(cohort, settings or Settings(), Runner())
            cohort = cohort.after(name, results[name])
        except StageSkipped as skipped:
            results[name] = skipped
    return cohort, results


def store_of(path, cohort, results=None, settings=None, tables=None, **facts):
    """Write and open a store. ``results`` are by stage, ``tables`` further rows, and ``facts`` go to its info."""
    stages = []
    with writing(path) as writer:
        for name in STAGES:
            result = (results or {}).get(name, StageSkipped("It was left out with --skip."))
            if isinstance(result, StageSkipped):
                stages.append({"stage": name, "status": "skipped", "reason": str(result), "seconds": 0.0})
                continue
            cohort = cohort.after(name, result)
            stages.append({"stage": name, "status": "done", "seconds": 0.0})
            writer.add_notes(name, result.notes)
            for table, rows in result.tables.items():
                writer.add(table, rows)
        for table, rows in (tables or {}).items():
            writer.add(table, rows)
        writer.add("build_stages", pd.DataFrame(stages))
        writer.add_cohort(cohort)
        writer.add_info(settings or Settings(), facts)
    return Store(path)
