"""The stage on new people: known sites use their terms, and new sites are calibrated."""

import numpy as np
import pandas as pd

from analysis.core.cohort import Cohort, Models, StageResult
from analysis.core.reference import may_be_patients
from analysis.core.wording import Caution
from analysis.running.parallel import Runner
from analysis.settings import Settings
from analysis.stages.harmonization.learning import calibrating_rows
from analysis.stages.harmonization.notes import on_calibration, on_constant_sites
from analysis.stages.harmonization.terms import Terms, covariate_table, transform


def apply(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Harmonize new people. The result's models are the saved ones plus the terms of each calibrated site."""
    saved = Terms.load(models)
    recordings, fewest = cohort.recordings, settings.harmonization.min_calibration_people
    known = saved.site_numbers(recordings) >= 0
    design = saved.covariate_columns(recordings, cohort.attributes)
    covariates = covariate_table(recordings, cohort.attributes, saved.design.covariate)
    who = "reference people" + (" with an age in the reference's range" if "age" in covariates else "")
    terms, notes = saved, []
    for site in sorted(recordings.loc[~known, "site"].dropna().unique()):
        here = (recordings["site"] == site).to_numpy(bool)
        rows = calibrating_rows(cohort, saved, site, settings.seed)
        if len(rows) >= fewest:
            values = cohort.raw[rows]
            terms = terms.with_site(site, values, design[rows])
            note = (
                f"Site {site} is new, and is calibrated on {len(rows):,} {who}. Whatever they share counts as the "
                "site's effect, so they must be typical people."
            )
            notes.append(Caution(note) if may_be_patients(recordings, recordings.iloc[rows]) else note)
            measured = np.atleast_1d(~np.isnan(cohort.raw).all(axis=0, where=here[:, None]))
            notes += on_calibration(site, terms, values, measured)
        else:
            notes.append(
                Caution(
                    f"Site {site} is new, and its values are scored unadjusted: calibration needs {fewest} {who}, and "
                    f"it has {len(rows)}. Score them with more, name the healthy groups in cohort.reference_groups, "
                    f"or name a known site: {', '.join(saved.combat.sites)}."
                )
            )
    adjustment = np.select([known, terms.site_numbers(recordings) >= 0], ["fitted", "calibrated"], "unadjusted")
    models = terms.save()
    harmonized = transform(models, recordings, cohort.attributes, list(cohort.features["feature"]), cohort.raw)
    return StageResult(
        models=models,
        notes=[*notes, *on_constant_sites(cohort, terms), *_on_gaps(recordings, covariates)],
        recordings=recordings.assign(site_adjustment=adjustment),
        harmonized=harmonized,
    )


def _on_gaps(recordings: pd.DataFrame, covariates: pd.DataFrame) -> list[str]:
    notes: list[str] = [
        Caution(f"The reference protects {name}, which no new recording has. They are harmonized without it.")
        for name in covariates
        if covariates[name].isna().all()
    ]
    if without := recordings["site"].isna().sum():
        notes.append(Caution(f"Recordings without a site ({without}) are scored unadjusted. Add a site column."))
    return notes
