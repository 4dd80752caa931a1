"""Phenotypes: clusters of reference people with like band powers, what they look like, and any recording's place.

On the log scale an amplifier's gain or a skull's thickness is a shift of every mean, and moves no variance.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.cluster.hierarchy import leaves_list
from scipy.stats import binomtest

from eegcohort.cohort import Cohort, Fitted, Models, StageResult, StageSkipped
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray, to_arrays
from eegcohort.core.catalog import EPOCH_BANDS, TEN_TWENTY, nearest_channels
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import first_visits
from eegcohort.features.band_power import CHANNELS, EPOCH_FREQUENCIES, MIN_EPOCHS
from eegcohort.parallel.runner import Runner
from eegcohort.phenotypes.clustering import (
    Clusters,
    Gaussians,
    Phenotypes,
    Spread,
    SpreadNorm,
    Verdicts,
    bhattacharyya,
    chance_silhouette,
    cross_validate,
    find_clusters,
    limit_of,
    silhouette,
    within_the_others,
)
from eegcohort.phenotypes.distributions import (
    BASES,
    CENTRAL,
    Arrays,
    Distributions,
    compare_transforms,
    describe,
    epoch_channels,
    mean_lambdas,
    with_epochs,
)
from eegcohort.settings.study import Settings
from eegcohort.stats.anova import one_way
from eegcohort.stats.demographics import BASELINE, FEWEST_SHARING, Baseline, Demographics
from eegcohort.stats.validation import person_folds, splits

# Distances take memory with the square of the people in a tree.
_MOST_IN_TREE = 2000
_MOST_IN_TRANSFORM_TABLE = 200
_LAYOUT_SAMPLE = 200
PREPARATION = "Box-Cox transform"
NEEDS = f"Supply EEG recordings that hold 2-30 Hz for at least {MIN_EPOCHS} clean seconds."
_LAYOUT = "All must have the same channels."
NO_EPOCHS = f"Phenotypes need band power second by second, which spectra and feature tables lack. {NEEDS}"
ADJUSTED = "adjusted"
MOST_LEFT_OUT_SINGLY = 500
FOLDS = 20
_FEWEST_FOR_95 = 19
_READJUSTED_SINGLY, _READJUSTED_FOLDS = 50, 10  # each of these folds measures every distance again
_DECIBELS = 10 / np.log(10)
_NOTABLE, _NOTABLE_IN_BALANCE = 2, 0.5  # dB


def fit_phenotypes(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Cluster one recording for each reference person, and judge every recording, excluded ones too."""
    names, channels = _draw_reference(cohort, settings)

    def first(most: int) -> Iterator[Arrays]:
        return (cohort.arrays[name] for name in names[:most])

    lambdas = mean_lambdas(first(len(names)), settings)
    described = describe(cohort, channels, lambdas, names[: settings.phenotypes.consistency_people], settings, runner)
    recordings = described.recordings(cohort)
    rows = pd.Index(recordings["recording_id"]).get_indexer(sorted(names))
    others = recordings[~recordings["in_reference"] & (recordings["status"] == "included")]
    others = first_visits(others).index.to_numpy()

    sites = np.array(sorted(recordings["site"].iloc[rows].dropna().unique()), dtype=str)
    terms = fit_terms(described, recordings, rows)
    models = {PREPARATION: Fitted({"lambdas": lambdas, "sites": sites, CHANNELS: np.array(channels)})}
    parts: dict[str, list[pd.DataFrame]] = {}
    for basis, everyone in by_basis(described, recordings, terms).items():
        tree = grow(basis, everyone, described, recordings, rows, others, settings)
        arrays = {name: np.asarray(array) for name, array in tree.model._asdict().items()}
        models[basis] = Fitted(arrays | to_arrays(terms, BASELINE) | tree.norm.to_arrays() if tree.norm else arrays)
        verdicts = verdict_rows(basis, tree.model.judge(everyone, tree.norm), recordings).join(tree.members)
        for name, table in (tree.tables | {"phenotypes": verdicts}).items():
            parts.setdefault(name, []).append(table.assign(basis=basis))
    tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
    tables["phenotype_epochs"] = described.epochs
    tables["phenotype_transforms"] = compare_transforms(first(_MOST_IN_TRANSFORM_TABLE), lambdas, settings)
    unadjusted = unadjusted_notes(recordings[recordings["status"] == "included"], terms)
    return StageResult(tables, models, _size_notes(len(names)) + recording_notes(cohort, described) + unadjusted)


def _draw_reference(cohort: Cohort, settings: Settings) -> tuple[list[str], tuple[str, ...]]:
    """Each reference person's earliest included recording with epoch powers, in a random order, and their channels.

    Those are the channels of most recordings.
    """
    recordings = cohort.recordings.sort_values(["subject_id", "visit"], kind="stable")
    recordings = recordings[recordings["in_reference"] & (recordings["status"] == "included")]
    visits = recordings.groupby("subject_id")["recording_id"].agg(list) if cohort.arrays else pd.Series()
    shuffled = visits.sample(frac=1, random_state=settings.seed)
    sample = islice(with_epochs(cohort, (each[0] for each in shuffled)), _LAYOUT_SAMPLE)
    layouts = Counter(epoch_channels(arrays) for _, arrays in sample)
    channels = max(layouts, key=layouts.__getitem__, default=TEN_TWENTY)
    earliest = (name for each in shuffled for name, _ in islice(with_epochs(cohort, each, channels), 1))
    names = list(islice(earliest, _MOST_IN_TREE))
    if not names and not any(with_epochs(cohort, cohort.arrays)):
        raise StageSkipped(NO_EPOCHS)
    if len(names) < (fewest := 2 * settings.phenotypes.min_cluster_size):
        raise StageSkipped(
            f"Clusters need {fewest} included reference people, twice phenotypes.min_cluster_size, and usable "
            f"recordings come from {len(names)}. {NEEDS}"
        )
    return names, channels


def _size_notes(people: int) -> list[str]:
    notes = []
    if people == _MOST_IN_TREE:
        notes.append(f"The trees hold {people:,} reference people, drawn at random. Any others are judged as new.")
    if people > MOST_LEFT_OUT_SINGLY:
        notes.append(
            f"With over {MOST_LEFT_OUT_SINGLY} people, specificity comes from {FOLDS} folds in place of leave-one-out."
        )
    return notes


def score_phenotypes(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Judge new recordings against the saved clusters."""
    saved = models[PREPARATION].arrays
    if not any(with_epochs(cohort, cohort.arrays)):
        raise StageSkipped(NO_EPOCHS)
    channels = epoch_channels(saved)
    if not any(with_epochs(cohort, cohort.arrays, channels)):
        raise StageSkipped(f"The clusters rest on {', '.join(channels)}. Supply recordings with these channels.")
    described = describe(cohort, channels, saved["lambdas"], (), settings, runner)
    recordings, verdicts = described.recordings(cohort), []
    terms = Baseline.from_arrays(models[ADJUSTED].arrays) if ADJUSTED in models else None  # format 1 has none
    for basis, everyone in by_basis(described, recordings, terms).items():
        arrays = models[basis].arrays
        model = Phenotypes(arrays["means"], arrays["variances"], arrays["margins"], arrays["cut"].item())
        verdicts.append(verdict_rows(basis, model.judge(everyone, SpreadNorm.from_arrays(arrays)), recordings))
    notes = recording_notes(cohort, described)
    if terms:
        notes += unadjusted_notes(recordings[recordings["status"] == "included"], terms)
    elif new := sorted(set(cohort.recordings["site"].dropna()) - set(saved["sites"])):
        notes.append(
            warning(
                "site_untrained",
                f"Phenotypes compare absolute power, which is never adjusted for site, and the clusters hold nobody "
                f"from {some(new)}. A distance there may come from the amplifier.",
            )
        )
    tables = {"phenotypes": pd.concat(verdicts, ignore_index=True), "phenotype_epochs": described.epochs}
    return StageResult(tables, notes=notes)


def by_basis(described: Distributions, recordings: pd.DataFrame, terms: Baseline | None) -> dict[str, Gaussians]:
    """What every recording is compared on: the paper's two bases and, given ``terms``, the adjusted one."""
    bases = {basis: described.gaussians.take(slice(None), columns) for basis, columns in BASES.items()}
    return bases | {ADJUSTED: adjusted(described, recordings, terms)} if terms else bases


def verdict_rows(basis: str, verdicts: Verdicts, recordings: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"recording_id": recordings["recording_id"], "basis": basis, **verdicts._asdict()})


def recording_notes(cohort: Cohort, described: Distributions) -> list[str]:
    notes = []
    if described.channels != TEN_TWENTY:
        central = ", ".join(nearest_channels(CENTRAL, described.channels))
        notes.append(f"Phenotypes rest on {len(described.channels)} channels, and the theta/beta ratio on {central}.")
    included = cohort.recordings.loc[cohort.included_rows(), "recording_id"]
    if without := (~included.isin(described.epochs["recording_id"])).sum():
        notes.append(f"There is no phenotype for {count(without, 'included recording')}. {NEEDS} {_LAYOUT}")
    if unconverged := (described.epochs["failing"] > 0).sum():
        notes.append(
            f"The search for Gaussian epochs did not converge for {count(unconverged, 'recording')}, whose best subset "
            "is used. Raising phenotypes.generations may help."
        )
    return notes


def fit_terms(described: Distributions, recordings: pd.DataFrame, rows: IntArray) -> Baseline:
    """How the balance of band powers follows site and age among ``rows``. ``recordings`` go with ``described``."""
    return _fit(_less_level(described, described.log_powers), recordings, rows)


def adjusted(described: Distributions, recordings: pd.DataFrame, terms: Baseline) -> Gaussians:
    """Every recording's distributions of log power, less its level and what ``terms`` expect of it."""
    means = _less_level(described, described.log_powers) - terms.predict(recordings)
    return Gaussians(means, described.log_variances.reshape(means.shape))


def as_if_alike(described: Distributions, recordings: pd.DataFrame, rows: IntArray, logs: FloatArray) -> FloatArray:
    """The ``rows`` of log powers or log spectra, each moved to their common level, site and age."""
    balance = _less_level(described, logs)
    left = (balance - _fit(balance, recordings, rows).predict(recordings))[rows]
    return (left - left.mean(axis=0)).reshape(logs[rows].shape) + logs[rows].mean(axis=0)


def unadjusted_notes(recordings: pd.DataFrame, terms: Baseline) -> list[str]:
    """Notes on the ``recordings`` whose site or age ``terms`` cannot take out."""
    notes: list[str] = []
    if sites := sorted(site for site in recordings["site"].dropna().unique() if not terms.knows("site", site)):
        notes.append(
            warning(
                "few_at_site",
                f"The phenotypes rest on fewer than {FEWEST_SHARING} reference people from {some(sites)}. A distance "
                "there may come from the equipment, even with the overall level taken out.",
            )
        )
    age = recordings["age"]
    if len(terms.ages) > 1 and (outside := (~age.between(terms.ages[0], terms.ages[-1])).sum()):
        notes.append(
            f"Adjusted phenotypes take the nearest age that the reference holds, or its median where there is none, "
            f"for {count(outside, 'recording')}."
        )
    return notes


def _less_level(described: Distributions, logs: FloatArray) -> FloatArray:
    return logs.reshape(len(logs), -1) - described.log_powers.mean(axis=(1, 2))[:, None]


def _fit(values: FloatArray, recordings: pd.DataFrame, rows: IntArray) -> Baseline:
    return Demographics(recordings.iloc[rows].assign(sex="")).fit(values[rows], np.arange(len(rows)))[1]


class Tree(NamedTuple):
    """One basis's model, its members' further columns of ``phenotypes``, and its rows of the other tables."""

    model: Phenotypes
    norm: SpreadNorm | None  # gives the verdict in place of the cut
    members: pd.DataFrame
    tables: dict[str, pd.DataFrame]


def grow(
    basis: str,
    everyone: Gaussians,
    described: Distributions,
    recordings: pd.DataFrame,
    rows: IntArray,
    others: IntArray,
    settings: Settings,
) -> Tree:
    """Cluster ``rows`` of ``everyone``, who are ``described`` and ``recordings``, and try the norm on ``others``."""
    smallest, branches = settings.phenotypes.min_cluster_size, settings.phenotypes.clusters
    people = everyone.take(rows)
    distances = bhattacharyya(people, people)
    clusters = find_clusters(distances, smallest, branches)
    labels = clusters.labels

    readjusted: dict[bytes, Gaussians] = {}

    def readjust(train: IntArray) -> Gaussians:
        if (key := train.tobytes()) not in readjusted:
            terms = fit_terms(described, recordings, rows[train])
            readjusted[key] = adjusted(described, recordings, terms).take(rows)
        return readjusted[key]

    adjusts = basis == ADJUSTED
    singly, count = (_READJUSTED_SINGLY, _READJUSTED_FOLDS) if adjusts else (MOST_LEFT_OUT_SINGLY, FOLDS)
    count = len(rows) if len(rows) <= singly else count
    folds = person_folds(recordings["subject_id"].iloc[rows], count, settings.seed)
    held_out, published = cross_validate(
        people, distances, labels, folds, smallest, branches, readjust if adjusts else None
    )
    model, norm = Phenotypes.fit(people, distances, clusters), None
    if adjusts:
        shape = (len(rows), *described.log_powers.shape[1:])
        far = _held_out_distances(readjust, folds, shape)
        norm = SpreadNorm(Spread.fit(people.means.reshape(shape)), limit_of(far))
        held_out = held_out._replace(distance=far, within=within_the_others(far))
    fit = {
        "n": len(rows),
        "branches": clusters.branches,
        "cut": clusters.cut,
        "norm_limit": norm.limit if norm else np.nan,
        "silhouette": silhouette(distances, labels),
        "chance_silhouette": chance_silhouette(people.take(labels > 0), labels.max(), settings.seed),
        "folds": count,
        **_share("specificity", held_out.within),
        "published_specificity": published.mean(),
        "n_others": len(others),
        **associations(labels, recordings.iloc[rows]),
    }
    if len(others):
        judged = model.judge(everyone.take(others), norm)
        fit |= _share("sensitivity", ~judged.within)
        if len(rows) >= _FEWEST_FOR_95:
            fit["sensitivity_at_95"] = np.mean(judged.distance > limit_of(held_out.distance))
    log_powers, log_spectra = (
        as_if_alike(described, recordings, rows, logs) if adjusts else logs[rows]
        for logs in (described.log_powers, described.log_spectra)
    )
    leaves, merges = dendrogram(clusters)
    moves = pd.DataFrame({"cluster": labels, "held_out_cluster": held_out.cluster * held_out.within})[labels > 0]
    tables = {
        "phenotype_fits": pd.DataFrame([fit]),
        "phenotype_knee": pd.DataFrame({"branches": np.arange(len(clusters.curve)) + 1, "distance": clusters.curve}),
        "phenotype_tree": merges,
        "phenotype_confusion": moves.value_counts(sort=False).reset_index(name="n"),
        **profiles(basis, labels, log_powers, log_spectra, described.channels),
    }
    members = {"branch": labels, "leaf": leaves, "held_out_cluster": held_out.cluster}
    return Tree(
        model,
        norm,
        pd.DataFrame(members, index=rows).assign(held_out_within=pd.array(held_out.within, "boolean")),
        tables,
    )


def _held_out_distances(
    readjust: Callable[[IntArray], Gaussians], folds: IntArray, shape: tuple[int, ...]
) -> FloatArray:
    """Each person's distance by an adjustment and a spread that were fitted without them."""
    distances = np.empty(len(folds))
    for train, test in splits(folds):
        values = readjust(train).means.reshape(shape)
        distances[test] = Spread.fit(values[train]).distance(values[test])
    return distances


def _share(name: str, hits: BoolArray) -> dict[str, float]:
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci()
    return {name: hits.mean(), f"{name}_low": low, f"{name}_high": high}


def dendrogram(clusters: Clusters) -> tuple[IntArray, pd.DataFrame]:
    """Each person's leaf, and the ``phenotype_tree`` table."""
    leaves = np.argsort(leaves_list(clusters.tree))
    places, labels = leaves.astype(float).tolist(), clusters.labels.tolist()
    left, right = clusters.tree[:, :2].astype(int).T
    for first, second in zip(left, right, strict=True):
        places.append((places[first] + places[second]) / 2)
        labels.append(labels[first] if labels[first] == labels[second] else 0)
    heights = np.r_[np.zeros(len(leaves)), clusters.tree[:, 2]]
    merges = {"height": clusters.tree[:, 2], "cluster": labels[len(leaves) :]}
    for side, nodes in (("left", left), ("right", right)):
        merges |= {f"{side}_place": np.take(places, nodes), f"{side}_height": heights[nodes]}
    return leaves, pd.DataFrame(merges)


def profiles(
    basis: str, labels: IntArray, log_powers: FloatArray, log_spectra: FloatArray, channels: tuple[str, ...]
) -> dict[str, pd.DataFrame]:
    """The tables of clusters, spectra and maps. They hold means, since a median would be one person's value."""
    whole = log_powers[labels > 0].mean(axis=0)
    places = pd.MultiIndex.from_product([channels, EPOCH_BANDS], names=["channel", "band"]).to_frame(index=False)
    clusters, spectra, maps = [], [], []
    for label in range(1, labels.max() + 1):
        power, spectrum = log_powers[labels == label].mean(axis=0), log_spectra[labels == label]
        decibels = _DECIBELS * (power - whole)
        rows = places.assign(cluster=label, power=np.exp(power).ravel(), decibels=decibels.ravel())
        maps.append(rows)
        curve = {"power": np.exp(spectrum.mean(axis=0)), "spread": np.exp(spectrum.std(axis=0, ddof=1))}
        spectra.append(pd.DataFrame({"cluster": label, "frequency": EPOCH_FREQUENCIES, **curve}))
        in_words = _balance_in_words if basis == ADJUSTED else _bands_in_words
        words = _ratio_in_words(rows) if basis == "theta_beta" else in_words(decibels.mean(axis=0))
        clusters.append({"cluster": label, "n": len(spectrum), "description": words})
    return {
        "phenotype_clusters": pd.DataFrame(clusters),
        "phenotype_spectra": pd.concat(spectra),
        "phenotype_maps": pd.concat(maps),
    }


def associations(labels: IntArray, recordings: pd.DataFrame) -> dict[str, float]:
    """How strongly the clustered people's branch goes with their site and their age, where both vary."""
    people = recordings.assign(branch=labels)[labels > 0]
    found = {}
    counts = pd.crosstab(people["branch"], people["site"]).to_numpy()
    if min(counts.shape) > 1:
        found["site_v"] = stats.contingency.association(counts)
        found["site_p"] = stats.chi2_contingency(counts).pvalue
    aged = people.dropna(subset="age")
    if aged["branch"].nunique() > 1:
        anova = one_way(aged[["age"]].to_numpy(float), pd.factorize(aged["branch"])[0])
        found |= {"age_eta2": anova.eta2[0], "age_p": anova.p[0]}
    return found


def _bands_in_words(decibels: FloatArray) -> str:
    bands = np.array(list(EPOCH_BANDS))
    parts = []
    for word, chosen in (("high", bands[decibels > _NOTABLE]), ("low", bands[decibels < -_NOTABLE])):
        if len(chosen) == len(bands):
            parts.append(f"{word} power")
        elif len(chosen):
            parts.append(f"{word} {'/'.join(chosen)}")
    return f"{', '.join(parts) or 'average power'} ({decibels.mean():+.1f} dB overall)"


def _balance_in_words(decibels: FloatArray) -> str:
    bands = list(EPOCH_BANDS)
    ends = [at for at in (decibels.argmax(), decibels.argmin()) if abs(decibels[at]) >= _NOTABLE_IN_BALANCE]
    parts = [f"{'more' if decibels[at] > 0 else 'less'} {bands[at]} ({decibels[at]:+.1f} dB)" for at in ends]
    return ", ".join(parts) or "an average balance of bands"


def _ratio_in_words(maps: pd.DataFrame) -> str:
    central = (
        maps[maps["channel"].isin(nearest_channels(CENTRAL, maps["channel"].unique()))]
        .groupby("band")["decibels"]
        .mean()
    )
    ratio = central["theta"] - central["beta"]
    return f"{'high' if ratio > _NOTABLE else 'low' if ratio < -_NOTABLE else 'average'} ratio ({ratio:+.1f} dB)"
