"""How well EEG tells two groups apart in held-out people, beside what their demographics and acquisition do alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from rich.console import Console
from scipy.special import expit, logit
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_curve

from eegcohort.comparison.design import enough_have, missing_covariate_notes, separate_groups, unadjusted_note
from eegcohort.comparison.sentences import study_notes
from eegcohort.core.acquisition import VARIABLES
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.families import family_labels, relatives_notes
from eegcohort.core.notes import format_p, is_warning, listed, warning
from eegcohort.parallel.runner import BuildProgress, Runner
from eegcohort.selection import CohortFilter, parse_filter
from eegcohort.stats.blocks import ratio
from eegcohort.stats.classification import BASELINE, COMBINED, EEG, Concordance, Fold, score_fold, shuffled_labels
from eegcohort.stats.validation import person_folds
from eegcohort.store.outputs import csv_kind
from eegcohort.store.queries import EQUIPMENT, ValueReader, acquisition_of, recordings_with_verdicts
from eegcohort.store.reader import Store

DEMOGRAPHICS, ACQUISITION, UNSEEN_SITES = "demographics", "acquisition", "eeg, at unseen sites"
TABLE_FILE = csv_kind("a classifier's scores", ["model", "auc", "low", "high"])
FEWEST_CLASSIFIED = 10
_FOLDS, _SHUFFLES, _BINS, _MOST_SITE_FOLDS = 5, 199, 5, 20
_REPEATS, _REPEATED_UP_TO = 4, 500
# The overall level and the drift to drowsiness may be the brain's, and the rest cannot be.
_OF_THE_INSTRUMENT = [name for name in VARIABLES if name not in ("gain_db", "drowsiness_db")]


@dataclass(frozen=True)
class Classification:
    """The result of `classify`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a ``model``, as `StudyStore.classify` describes it.
    finding : str
        The result in words. It leads with what EEG adds.
    notes : list of str
        What limits it. A warning can change the conclusion, and comes first.
    method : str
        What was done, for a paper.
    roc : pandas.DataFrame
        Each ``model``'s ``sensitivity`` at each ``false_positive_rate``.
    calibration : pandas.DataFrame
        For each fifth of each ``model``'s ``predicted`` probabilities of group A, the ``observed`` share.
    features : pandas.DataFrame
        Each ``feature``'s ``label``, and its correlation ``r`` with the held-out score of EEG, the largest first.
    """

    table: pd.DataFrame
    finding: str
    notes: list[str]
    method: str
    roc: pd.DataFrame
    calibration: pd.DataFrame
    features: pd.DataFrame


def classify(
    store: Store,
    a: str | CohortFilter,
    b: str | CohortFilter = "",
    show_progress: bool = False,
    names: tuple[str, str] | None = None,
) -> Classification:
    """Tell group ``a`` from ``b`` by nested cross-validation, with each person's first recording in their group.

    Parameters
    ----------
    store : Store
        An open store.
    a, b : str or CohortFilter
        Filters written as in links. An empty one means everyone else.
    show_progress : bool
        Show in the terminal how many folds are done.
    names : tuple of str, optional
        What the finding calls the groups. By default their labels, if each has one of its own.

    Returns
    -------
    Classification

    Raises
    ------
    SettingsError
        If a filter does not apply to the store, or a group has fewer than `FEWEST_CLASSIFIED` people.
    """
    recordings, console = recordings_with_verdicts(store), Console(stderr=True, quiet=not show_progress)
    sides = [parse_filter(side, recordings, store) if isinstance(side, str) else side for side in (a, b)]
    people, notes = separate_groups(recordings, *sides)
    for name in ("age", "sex"):
        # EEG would get the credit for whatever a filled-in value leaves out.
        if enough_have(people, name, [people["in_a"]], FEWEST_CLASSIFIED):
            people, notes = people.dropna(subset=name), [*notes, *missing_covariate_notes(people, name)]
        elif people[name].notna().any():
            people, notes = people.assign(**{name: np.nan}), [*notes, unadjusted_note(name)]
    in_a, families = people["in_a"].to_numpy(bool), np.unique(family_labels(people), return_inverse=True)[1]
    if min(len(set(families[in_a])), len(set(families[~in_a]))) < FEWEST_CLASSIFIED:
        raise SettingsError(
            f"A classifier needs {FEWEST_CLASSIFIED} unrelated people in each group. Group A has {in_a.sum():,} "
            f"people, and group B has {(~in_a).sum():,}."
        )
    features = store.table("features", ["feature", "label", "family"])
    values = ValueReader(store, people["recording_id"], features["feature"]).read("raw")
    values[np.isinf(values)] = np.nan
    np.log(values, out=values, where=np.fmin.reduce(values, axis=0) > 0)
    inputs = {EEG: values, DEMOGRAPHICS: _demographics(people), ACQUISITION: _acquisition(store, people)}
    inputs[BASELINE] = np.hstack([inputs[DEMOGRAPHICS], inputs[ACQUISITION]])
    # Each family of measures has one share, so that a thousand connections do not drown 19 channels.
    weights = features.groupby(features["family"].fillna(""))["feature"].transform("size").to_numpy() ** -0.5
    labels = shuffled_labels(in_a, families, _SHUFFLES, np.random.default_rng(0))
    whole = Fold(inputs, weights, labels, families, in_a)
    repeats = _REPEATS if len(people) <= _REPEATED_UP_TO else 1
    found = _held_out(whole, [person_folds(families, _FOLDS, 0, repeat) for repeat in range(repeats)], console)
    sites = people["site"].fillna("").groupby(families).transform("first")
    if (people["in_a"].groupby(sites).nunique() > 1).sum() > 1:
        by_site = [person_folds(sites, _MOST_SITE_FOLDS, 0)]
        found[UNSEEN_SITES] = _held_out(whole._replace(inputs={EEG: values}), by_site, console)[EEG]
    table, roc, calibration = _tables(found, in_a)
    table.loc[table["model"] == COMBINED, ["gain", "gain_low", "gain_high"]] = found[COMBINED][0].gain_over(
        found[BASELINE][0], families
    )
    carrying = features.assign(r=_correlations(values, found[EEG][1].mean(axis=0))).dropna(subset="r")
    carrying = carrying.sort_values("r", key=np.abs, ascending=False, ignore_index=True)
    notes = sorted(
        [*notes, *relatives_notes(people), *_notes(store, table, inputs)], key=lambda note: not is_warning(note)
    )
    finding = _finding(table, people, inputs, names)
    return Classification(table, finding, notes, _method(repeats), roc, calibration, carrying)


def _demographics(people: pd.DataFrame) -> FloatArray:
    age = np.log1p(people["age"].astype(float))
    return np.column_stack([age, (age - age.mean()) ** 2, people["sex"].map({"F": 0, "M": 1}).astype(float)])


def _acquisition(store: Store, people: pd.DataFrame) -> FloatArray:
    rows = acquisition_of(store, people["recording_id"]).reindex(people.index).assign(site=people["site"])
    kinds = pd.get_dummies(rows[["site", "batch", *rows.filter(like=EQUIPMENT)]].astype("str"))
    return np.hstack([kinds.to_numpy(float), rows[_OF_THE_INSTRUMENT].to_numpy(float, na_value=np.nan)])


def _held_out(whole: Fold, repeats: list[IntArray], console: Console) -> dict[str, tuple[Concordance, FloatArray]]:
    """Each model's concordance, and everyone's log odds in each of ``repeats``, which give their folds."""
    masks = [(at, folds == fold) for at, folds in enumerate(repeats) for fold in np.unique(folds)]
    jobs = (whole._replace(held_out=mask) for _, mask in masks)
    found: dict[str, tuple[Concordance, FloatArray]] = {}
    with BuildProgress(console) as progress:
        scored = list(Runner(progress=progress).map(score_fold, jobs, "Classifying", len(masks)))
    for (at, mask), scores in zip(masks, scored, strict=True):
        for name, own in scores.items():
            pairs, log_odds = found.setdefault(name, (Concordance(whole.labels), np.zeros((len(repeats), len(mask)))))
            pairs.add(mask, own.shuffles)
            log_odds[at, mask] = own.log_odds
    return found


def _tables(found: Mapping[str, tuple[Concordance, FloatArray]], in_a: BoolArray) -> tuple[pd.DataFrame, ...]:
    """The scores, the ROC curves and the calibration."""
    rows, curves, bins = [], [], []
    for name in sorted(found, key=lambda name: name != COMBINED):
        (pairs, log_odds), truth = found[name], np.tile(in_a, len(found[name][1]))
        called, risk = (1 + np.sign(log_odds)) / 2, expit(log_odds.ravel() + logit(in_a.mean()))
        rates = called[:, in_a].mean(), 1 - called[:, ~in_a].mean()
        rows.append((name, pairs.aucs[0], *pairs.interval(), pairs.p, *rates, np.mean((risk - truth) ** 2)))
        false, true, _ = roc_curve(truth, log_odds.ravel())
        curves.append(pd.DataFrame({"model": name, "false_positive_rate": false, "sensitivity": true}))
        observed, predicted = calibration_curve(truth, risk, n_bins=_BINS, strategy="quantile")
        bins.append(pd.DataFrame({"model": name, "predicted": predicted, "observed": observed}))
    table = pd.DataFrame(rows, columns=["model", "auc", "low", "high", "p", "sensitivity", "specificity", "brier"])
    return table, pd.concat(curves, ignore_index=True), pd.concat(bins, ignore_index=True)


def _correlations(values: FloatArray, score: FloatArray) -> FloatArray:
    """The pattern of Haufe et al. (2014). Weights would also mark the features that only cancel noise."""
    known = ~np.isnan(values)
    centred, score = np.nan_to_num(values - ratio(np.nansum(values, axis=0), known.sum(axis=0))), score - score.mean()
    return ratio(score @ centred, np.sqrt(np.sum(centred**2, axis=0) * (score**2 @ known)))


def _varies(columns: FloatArray) -> bool:
    return bool((pd.DataFrame(columns).nunique() > 1).any())


def _finding(
    table: pd.DataFrame, people: pd.DataFrame, inputs: Mapping[str, FloatArray], names: tuple[str, str] | None
) -> str:
    in_a, labels = people["in_a"], people["subject_group"]
    if names is None:
        ours, theirs = (labels[side].unique() for side in (in_a, ~in_a))
        labelled = len(ours) == len(theirs) == 1 and labels.nunique() == 2
        names = (ours[0], theirs[0]) if labelled else ("group A", "group B")
    known = {"age": inputs[DEMOGRAPHICS][:, :-1], "sex": inputs[DEMOGRAPHICS][:, -1], ACQUISITION: inputs[ACQUISITION]}
    rest = listed(name for name, columns in known.items() if _varies(columns)) or "chance"
    rows = table.set_index("model")
    both, eeg = rows.loc[COMBINED], rows.loc[EEG]
    gain = "{gain:+z.2f}, 95% interval {gain_low:z.2f} to {gain_high:z.2f}".format(**both.to_dict()).replace("-", "−")
    # A gain over a model that fell under a half by chance is none.
    adds = both["gain_low"] > 0 and both["low"] > 0.5
    return (
        f"EEG {'adds' if adds else 'does not clearly add'} to {rest} in telling {names[0]} "
        f"({in_a.sum():,} people) from {names[1]} ({(~in_a).sum():,}): the AUC goes from "
        f"{rows.at[BASELINE, 'auc']:.2f} to "
        f"{both['auc']:.2f} ({gain}). EEG alone gives {eeg['auc']:.2f} ({eeg['low']:.2f} to {eeg['high']:.2f}, "
        f"{format_p(eeg['p'])})."
    )


def _notes(store: Store, table: pd.DataFrame, inputs: Mapping[str, FloatArray]) -> Iterator[str]:
    rows = table.set_index("model")
    for name, what, instead in (
        (ACQUISITION, "How the recordings were made", "the equipment, the site or artifacts"),
        (DEMOGRAPHICS, "Age and sex", "age or sex"),
    ):
        if rows.at[name, "low"] > 0.5:
            yield warning(
                f"{name}_classifies",
                f"{what} alone can tell the groups apart, with an AUC of {rows.at[name, 'auc']:.2f}. A classifier on "
                f"this EEG may be reading {instead} and not the condition, and may fail in other people.",
            )
        elif not _varies(inputs[name]):
            yield f"The store holds nothing of these people's {name} that varies, so that model can only guess."
    yield from study_notes(store)


def _method(repeats: int) -> str:
    return (
        "Groups were classified by ridge regression on robustly standardised, unharmonized features, with each family "
        f"of measures weighted equally. It was tested by {repeats} × {_FOLDS}-fold cross-validation that kept families "
        "together. Scaling, the penalty and Platt's calibration were fitted within the training folds. The AUC counted "
        f"pairs within folds, and its p came from {_SHUFFLES} shuffles of the labels. What EEG adds was found by "
        "fitting it to what a model of age, sex and acquisition left."
    )
