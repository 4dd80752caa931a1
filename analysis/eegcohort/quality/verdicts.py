"""Quality control: each recording's verdict, the rules that exclude it, and the reviewer's decisions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, StageResult, StageSkipped
from eegcohort.core.errors import InputError
from eegcohort.core.notes import some, warning
from eegcohort.core.text import undefused
from eegcohort.features.quality_metrics import HIGH_PALOSI, LOW_PALOSI, RATIOS, VERDICTS
from eegcohort.io.tables.files import read_table
from eegcohort.parallel.runner import Runner
from eegcohort.quality.batches import check_batch_columns
from eegcohort.quality.exclusions import exclusion_rates
from eegcohort.settings.analysis import QualitySettings
from eegcohort.settings.study import Settings
from eegcohort.store.marks import Mark, as_decisions, conditions_of, marks_in, read_marks
from eegcohort.store.schema import TABLES

_OUTLIER = (
    "spectral outlier",
    "Its spectra lie apart from those of its age group. Set quality.exclude_outliers = false to keep it.",
)
_REVIEW = "To keep it, mark it to include on the Quality page."
_FULL_CAP = 0.35  # the layout's PaLOSi, for electrodes all over the head
_LEAST_CHANNELS = 6  # on fewer, sound recordings come as near to 1 as over-cleaned ones
_LARGE_RISE = 0.15
_RHYTHM_MARGIN = 0.2  # outside its rhythms, a sound recording stays this far under the limit
_FINAL = ["palosi", "palosi_nonrhythmic", "palosi_layout", "palosi_source", "channels", "strongest_hz"]
_COLUMNS = ["recording_id", "decision", "note"]


def fit_quality(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Apply the exclusion rules, and over them the reviewer's decisions."""
    rules = settings.quality
    if not cohort.arrays and cohort.quality.empty and not (rules.decisions or rules.marks):
        raise StageSkipped("A feature table has no signal to judge. Supply recordings, cross-spectra or spectra.")
    decisions, notes = read_decisions(rules, cohort)
    metrics = cohort.quality.reindex(columns=list(TABLES["quality"].columns))
    palosi = judge_palosi(metrics, rules.max_palosi)
    verdicts = judge(metrics, rules).join(palosi.filter(like="palosi_"))
    broken = exclusions(verdicts, palosi, rules)

    if cohort.arrays:
        from eegcohort.quality.outliers import spectral_outliers

        ruled = replace(cohort, recordings=_exclude(cohort.recordings, broken, decisions))
        outliers, outlier_notes = spectral_outliers(ruled, rules.outlier_quantile, settings.seed)
        verdicts = verdicts.reindex(pd.Index([*verdicts.index, *cohort.arrays]).unique()).join(outliers)
        notes += outlier_notes
        if rules.exclude_outliers:
            broken = dict.fromkeys(outliers.index[outliers["outlier"].astype(bool)], _OUTLIER) | broken

    recordings = _exclude(cohort.recordings, broken, decisions)
    if not (recordings["status"] == "included").any():
        notes.append(
            warning(
                "all_excluded",
                "The quality rules exclude every recording, so nothing can be fitted. Look at them on the Quality "
                "page, check recordings' units, or relax quality.exclude_verdicts and quality.max_palosi.",
            )
        )
    notes += [warning("uneven_exclusion", rates.warning()) for rates in exclusion_rates(recordings) if rates.uneven]
    remarks = palosi["remark"].drop(recordings.loc[recordings["reason_kind"] == "high PaLOSi", "recording_id"]).dropna()
    tables = {
        "verdicts": verdicts.rename_axis("recording_id").reset_index(),
        "review_decisions": decisions,
        "recording_notes": remarks.rename_axis("recording_id").reset_index(name="note").assign(stage="quality"),
    }
    return StageResult(tables=tables, notes=notes, recordings=recordings)


def _exclude(recordings: pd.DataFrame, broken: dict[str, tuple[str, str]], decisions: pd.DataFrame) -> pd.DataFrame:
    reasons = dict(broken)
    for name, decision, note in decisions.itertuples(index=False):
        if decision == "include":
            reasons.pop(name, None)
        else:
            reasons[name] = ("reviewer's decision", f"The reviewer excluded it{f': {note}' if note else '.'}")
    recordings = recordings.astype({"reason": "str", "reason_kind": "str"})
    leaving = recordings["recording_id"].isin(reasons) & (recordings["status"] == "included")
    if leaving.any():
        rows = [["excluded", *reasons[name]] for name in recordings.loc[leaving, "recording_id"]]
        recordings.loc[leaving, ["status", "reason_kind", "reason"]] = rows
    return recordings


def judge(quality: pd.DataFrame, settings: QualitySettings) -> pd.DataFrame:
    """Each recording's ratios, final PaLOSi and verdict, indexed by recording."""
    suffix = "_nonrhythmic" if settings.ratios == "nonrhythmic" else ""
    names = {name + suffix: name for name in ("oha", "thv", "chv")}
    names |= {name: name for name in ("rbc", "clipped", "rejected", "removed", "line", "artifacts_kept", "palosi")}
    final = quality[(quality["step"] == "clean") & quality["metric"].isin(names)]
    table = final.pivot(index="recording_id", columns="metric", values="value")
    table = table.reindex(columns=list(names)).rename(columns=names).rename_axis(columns=None).astype(float)
    table["artifacts_kept"] = table["artifacts_kept"].astype("boolean")
    # Rounding keeps a ratio that sits on a limit, such as 6 channels of 20, from tipping over it.
    shares = pd.DataFrame({name: ratio.severity(table[name].to_numpy()) for name, ratio in RATIOS.items()}, table.index)
    shares = shares.dropna(how="all").round(9)
    # What is too short without its artifacts has no usable time at all.
    shares.loc[table["artifacts_kept"].fillna(False), "rejected"] = 1 / RATIOS["rejected"].bad
    severity = shares.max(axis=1)
    verdict = pd.Series(np.array(VERDICTS)[np.digitize(severity, [0.5, 1], right=True)], severity.index)
    return table.assign(severity=severity, worst=shares.idxmax(axis=1), verdict=verdict)


def exclusions(verdicts: pd.DataFrame, palosi: pd.DataFrame, settings: QualitySettings) -> dict[str, tuple[str, str]]:
    """The kind and the reason for each recording that a rule excludes. The first rule that it breaks speaks."""
    found = {
        str(name): (f"{row['verdict']} verdict", f"Its verdict is {row['verdict']}: {_cause(row)}. {_REVIEW}")
        for name, row in verdicts[verdicts["verdict"].isin(settings.exclude_verdicts)].iterrows()
    }
    for name, remark in palosi.loc[palosi["excludes"], "remark"].items():
        found.setdefault(str(name), ("high PaLOSi", f"{remark} {_REVIEW}"))
    return found


def _cause(row: pd.Series) -> str:
    ratio = RATIOS[row["worst"]]
    found = f"{row[row['worst']]:.0%} {ratio.counts}"
    if row["worst"] == "rejected" and row["artifacts_kept"] is True:
        return f"{found}, which leaves less than cleaning.min_seconds"
    return f"{found}, over the limit of {ratio.bad if row['verdict'] == 'Bad' else ratio.ok:.0%}"


def judge_palosi(quality: pd.DataFrame, max_palosi: float | None) -> pd.DataFrame:
    """By recording: the ``palosi_`` columns of the verdicts, whether the rule ``excludes`` it, and a ``remark``."""

    def metric(step: str, name: str) -> pd.Series:
        rows = quality[(quality["step"] == step) & (quality["metric"] == name)]
        return rows.set_index("recording_id")["value"].astype(float)

    table = pd.DataFrame({name: metric("clean", name) for name in _FINAL}).dropna(subset="palosi")
    table = table.assign(palosi_rise=(metric("ica", "palosi") - metric("filtered", "palosi")).reindex(table.index))
    # The limit keeps its share of the room between the layout's own PaLOSi and 1.
    room = ((1 - table["palosi_layout"]) / (1 - _FULL_CAP)).clip(upper=1).fillna(1)
    limit = (1 - (1 - HIGH_PALOSI) * room).round(2).mask(table["channels"] < _LEAST_CHANNELS, 1.0)
    nonrhythmic = table["palosi_nonrhythmic"].fillna(table["palosi"])
    over = table["palosi"] > limit
    causes = {
        "raised by ICA": over & (table["palosi_rise"] >= _LARGE_RISE) & (nonrhythmic > limit - _RHYTHM_MARGIN * room),
        "one pattern": over & (nonrhythmic > limit),
        "few electrodes": ~over & (table["palosi"] - nonrhythmic < _RHYTHM_MARGIN),
        "slow activity": table["strongest_hz"] < 4,
    }
    cause = pd.Series(np.select(list(causes.values()), list(causes), "strong rhythm"), table.index, dtype="str")
    table["palosi_cause"] = cause.where(table["palosi"] > HIGH_PALOSI)
    if max_palosi is None:
        table = table.assign(palosi_limit=limit, excludes=causes["raised by ICA"] | causes["one pattern"])
    else:
        table = table.assign(palosi_limit=max_palosi, excludes=table["palosi"] > max_palosi)
    noted = table[table["excludes"] | table["palosi_cause"].notna() | (table["palosi"] < LOW_PALOSI)]
    remarks = pd.Series({name: _remark(row, max_palosi) for name, row in noted.iterrows()}, dtype="str")
    return table.assign(remark=remarks.reindex(table.index)).drop(
        columns=["palosi", "palosi_layout", "channels", "strongest_hz"]
    )


def _remark(row: pd.Series, max_palosi: float | None) -> str:
    value = row["palosi"]
    if max_palosi is not None and row["excludes"]:
        opening = f"Its PaLOSi is {value:.3f}, over the {max_palosi:g} of quality.max_palosi"
    elif value < LOW_PALOSI:
        return f"Its PaLOSi of {value:.2f} is low, as when the channels share little of their signal."
    else:
        opening = f"Its PaLOSi of {value:.2f} is high"
    return f"{opening}: {_why(row)}." if pd.notna(row["palosi_cause"]) else f"{opening}."


def _why(row: pd.Series) -> str:
    outside = f"; outside 4-13 Hz it is {row['palosi_nonrhythmic']:.2f}" if pd.notna(row["palosi_nonrhythmic"]) else ""
    match row["palosi_cause"]:
        case "raised by ICA":
            return (
                f"removing ICA components raised it by {row['palosi_rise']:.2f}{outside}. Brain activity may have gone "
                "with them; a higher cleaning.artifact_probability removes fewer"
            )
        case "one pattern":
            return (
                f"one scalp pattern carries most of the power at all frequencies{outside}. Too much cleaning before "
                "the file was saved does this, and so can one faulty electrode"
            )
        case "few electrodes":
            return f"with only these {row['channels']:.0f} electrodes, sound recordings can reach that"
        case "slow activity":
            return f"slow waves or eye movements near {row['strongest_hz']:.1f} Hz dominate{outside}"
    return f"a strong rhythm at {row['strongest_hz']:.1f} Hz dominates{outside}"


def given_decisions(rules: QualitySettings, condition: str) -> dict[str, Mark]:
    """A condition's decisions and, over them, the Quality page's marks, where the settings name them."""
    if rules.marks and not rules.marks.is_file():
        raise InputError(
            f"{rules.marks}: no such file. Mark a recording on the Quality page first, or leave out --use-marks and "
            "quality.marks."
        )
    decisions = marks_in(_read(rules.decisions), condition) if rules.decisions else {}
    return decisions | (read_marks(rules.marks, condition) if rules.marks else {})


def check(attributes: pd.DataFrame, settings: Settings) -> None:
    """Refuse decisions that cannot be read and absent batch columns, before any recording is processed."""
    check_batch_columns(attributes, settings.quality.batch_columns)
    given_decisions(settings.quality, settings.cohort.condition)


def read_decisions(rules: QualitySettings, cohort: Cohort) -> tuple[pd.DataFrame, list[str]]:
    """The decisions, one for each recording, and notes on those that cannot apply to the cohort."""
    rows, recordings = as_decisions(given_decisions(rules, cohort.condition)), cohort.recordings
    if cohort.other:
        elsewhere = set(cohort.other.recordings["recording_id"]) - set(recordings["recording_id"])
        rows = rows[~rows["recording_id"].isin(elsewhere)]
    files = " or ".join(path.name for path in (rules.decisions, rules.marks) if path)
    status = rows["recording_id"].map(recordings.set_index("recording_id")["status"])
    idle = {
        "are not in this cohort": status.isna(),
        "could not be measured, so they stay left out": (status == "excluded") & (rows["decision"] == "include"),
    }
    notes: list[str] = [
        warning(
            "marks_unmatched", f"{files} decides on recordings that {why}: {some(rows.loc[which, 'recording_id'])}."
        )
        for why, which in idle.items()
        if which.any()
    ]
    return rows, notes


def _read(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Correct quality.decisions in the settings, or remove it.")
    table = read_table(path).rename(columns=lambda name: re.sub(r"\s+", "_", name.lower()))
    if lacking := [name for name in _COLUMNS[:2] if name not in table]:
        raise InputError(
            f"{path.name} has no column {' or '.join(lacking)}. A table of decisions has the columns "
            f"{', '.join(_COLUMNS)}, as the Quality page downloads it."
        )
    rows = undefused(table.reindex(columns=_COLUMNS).astype("str"))
    rows = rows.dropna(subset="decision").fillna({"note": ""})
    for line, name, decision, _ in rows.itertuples():
        if pd.isna(name):
            raise InputError(f"{path.name}, row {line}: the decision has no recording_id. Fill it in.")
        if decision.lower() not in ("include", "exclude"):
            raise InputError(
                f'{path.name}, row {line}: the decision on {name} is "{decision}". Write include or exclude, or leave '
                "the cell empty to follow the rules."
            )
    rows = rows.assign(decision=rows["decision"].str.lower(), condition=conditions_of(table.loc[rows.index], path.name))
    rows = rows.drop_duplicates([*_COLUMNS[:2], "condition"], keep="last")
    if len(both := rows.loc[rows.duplicated(["recording_id", "condition"]), "recording_id"]):
        raise InputError(f"{path.name} both includes and excludes {some(both)}. Keep one row for each.")
    return rows
