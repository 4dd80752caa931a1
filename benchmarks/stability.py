"""ICCs of 3,472 features, beside pingouin."""

import numpy as np
import pandas as pd
import pingouin

from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.stats.anova import intraclass

PEOPLE, SESSIONS, FEATURES = 60, 3, 3472


def main() -> None:
    rng = np.random.default_rng(0)
    people, sessions = np.divmod(np.arange(PEOPLE * SESSIONS), SESSIONS)
    values = 2 * rng.normal(size=(PEOPLE, FEATURES))[people] + rng.normal(size=(len(people), FEATURES))
    holed = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    rows = pd.DataFrame({"person": people, "session": sessions, "value": values[:, 0]})

    what = f"ICCs with intervals, {PEOPLE} people × {SESSIONS} visits × {FEATURES:,} features"
    ours = cpu_seconds(lambda: intraclass(values, people, sessions))
    report_time(what, ours, limit=1)
    report_time(
        "The same, a tenth missing at random", cpu_seconds(lambda: intraclass(holed, people, sessions)), limit=1
    )
    theirs = cpu_seconds(lambda: pingouin.intraclass_corr(rows, "person", "session", "value"))
    report_ratio("ICCs of one feature", ours / FEATURES, "pingouin", theirs)


if __name__ == "__main__":
    main()
