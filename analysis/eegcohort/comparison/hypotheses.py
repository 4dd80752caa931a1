"""The outcomes that a study named beforehand, tested and corrected among themselves."""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from eegcohort.comparison.design import LEVEL, ONE_VISIT
from eegcohort.comparison.model import fit_model
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import as_note, is_warning
from eegcohort.settings.study import HypothesisSettings
from eegcohort.stats.comparison import PRESENCE
from eegcohort.stats.formula import written
from eegcohort.stats.model import holm
from eegcohort.store.outputs import csv_kind
from eegcohort.store.reader import Store

TABLE_FILE = csv_kind("a table of hypotheses", ["feature", "contrast", "direction", "p_holm"])
_NUMBERS = ["estimate", "low", "high", "p", "p_equivalent"]


def stated_hypotheses(store: Store) -> pd.DataFrame:
    """A row for each of the settings' hypotheses, as `StudyStore.hypotheses` describes it.

    One that cannot be tested says why, and still counts in the correction.
    """
    columns = ["feature", "contrast", "direction", *_NUMBERS, "unit", "bound", "formula", "caution"]
    table = pd.DataFrame([_tested(store, own) for own in store.settings.hypotheses], columns=columns)
    table = table.astype(dict.fromkeys([*_NUMBERS, "bound"], float))
    table["p_holm"] = holm(table["p"].fillna(1)).where(table["p"].notna())
    table["p_equivalent"] = holm(table["p_equivalent"].fillna(1).where(table["bound"].notna())).where(
        table["p_equivalent"].notna()
    )
    return table.assign(result=[_result(row) for _, row in table.iterrows()])


def _tested(store: Store, stated: HypothesisSettings) -> dict[str, object]:
    term, row = written(tuple(stated.contrast)), stated.model_dump(include={"feature", "direction", "bound"})
    crossed = written(tuple(dict.fromkeys([*stated.contrast, *stated.at])))
    formula = stated.formula or crossed
    try:
        model = fit_model(
            store,
            formula,
            term,
            stated.where,
            at=stated.at,
            scale=stated.scale,
            features=[stated.feature],
            only=stated.contrast,
            complete=not stated.formula,
        )
    except EegCohortError as refusal:
        return row | {"contrast": term, "formula": formula, "caution": str(refusal)}
    found, logged = model.table[model.table["part"] != PRESENCE].iloc[0], stated.scale == "log"
    estimate, low, high = found[["db", "db_low", "db_high"] if logged else ["estimate", "low", "high"]]
    df, bound = found["df_error"], stated.bound or np.nan
    error = (high - low) / (2 * stdtrit(df, 0.975))
    sides = {"higher": stdtr(df, -estimate / error), "lower": stdtr(df, estimate / error), "either": found["p"]}
    numbers = estimate, low, high, sides[stated.direction], stdtr(df, (abs(estimate) - bound) / error)
    return (
        row
        | dict(zip(_NUMBERS, numbers, strict=True))
        | {
            "contrast": ", at ".join([*model.design.contrasts(), *model.design.only_visit, *model.design.at.values()]),
            "unit": "dB" if logged else found["unit"],
            "formula": model.design.formula,
            "caution": " ".join(note for note in model.notes if is_warning(note) or as_note(note).code == ONE_VISIT)
            or None,
        }
    )


def _result(row: pd.Series) -> str:
    if np.isnan(row["p"]):
        return "Not tested."
    unit = f" {row['unit']}" if isinstance(row["unit"], str) and row["unit"] != "fraction" else ""
    within = f" Equivalent within ±{row['bound']:g}{unit}." if row["p_equivalent"] < LEVEL else ""
    if row["p_holm"] < LEVEL:
        return f"Supported.{within}"
    excluded = f"It excludes effects under {row['low']:.3g} and over {row['high']:.3g}{unit}."
    return f"Not supported.{within} {excluded}".replace("-", "−")
