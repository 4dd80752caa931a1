"""From epoch powers to Gaussian distributions: Box-Cox, the Anderson-Darling test, and a search for epochs."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import kolmogorov, log_ndtr, ndtr

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.catalog import EPOCH_BANDS, TEN_TWENTY, nearest_channels
from eegcohort.core.compiled import compiled
from eegcohort.features.band_power import CHANNELS, MERGED, RECORDED, SPECTRUM, agreement, split_half
from eegcohort.parallel.runner import Runner
from eegcohort.phenotypes.clustering import Gaussians
from eegcohort.settings.study import Settings

# A recording's distributions are every channel's four bands, then the theta/beta ratio at the central channels.
CENTRAL = ("C3", "Cz", "C4")
_POWERS = slice(-len(CENTRAL))
BASES = {"all_bands": _POWERS, "theta_beta": slice(-len(CENTRAL), None)}
_THETA, _BETA = (list(EPOCH_BANDS).index(band) for band in ("theta", "beta"))

_FIXED_TRANSFORMS = {"none": 1.0, "inverse_root": -0.5, "root": 0.5, "log": 0.0}
_SEARCHES = 3  # of a recording in the consistency check
_BATCH = 20

Arrays = Mapping[str, AnyArray]
_LIMIT, _STEP = 3.0, 0.02

# The 5% point of A² · (1 + 0.75/n + 2.25/n²), where mean and variance are estimated (Stephens).
CRITICAL = 0.752

# log Φ is read from a table, by linear interpolation. A z beyond it fails the test either way.
_REACH, _PER_UNIT = 12, 64
_LOG_CDF = log_ndtr(np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 1) / _PER_UNIT)
_CELLS, _CELLS_PER_UNIT = 48, 4
_POPULATION = 6
_CROSSOVER = 0.3  # the share of children that have two parents
_NOISE = 0.5


class Distributions(NamedTuple):
    """Recordings as distributions. Every part has a row for each."""

    epochs: pd.DataFrame  # the ``phenotype_epochs`` table
    gaussians: Gaussians
    log_powers: FloatArray  # (recordings, channels, bands), the mean over kept epochs
    log_variances: FloatArray  # of the same
    log_spectra: FloatArray
    channels: tuple[str, ...]

    def recordings(self, cohort: Cohort) -> pd.DataFrame:
        """Their rows of the cohort's ``recordings``."""
        return cohort.recordings.set_index("recording_id").loc[self.epochs["recording_id"]].reset_index()


def epoch_channels(arrays: Arrays) -> tuple[str, ...]:
    """The channels of a recording's epoch powers, or of a saved model: the 19 of 10-20 unless it names others."""
    return tuple(arrays[CHANNELS].tolist()) if CHANNELS in arrays else TEN_TWENTY


def with_epochs(
    cohort: Cohort, names: Iterable[str], channels: tuple[str, ...] | None = None
) -> Iterator[tuple[str, Arrays]]:
    """Those of the named recordings that have epoch powers, at exactly ``channels`` if given, read one at a time."""
    for name in names:
        if RECORDED in (arrays := cohort.arrays.get(name, {})) and channels in (None, epoch_channels(arrays)):
            yield name, {key: arrays[key] for key in (RECORDED, MERGED, SPECTRUM, CHANNELS) if key in arrays}


def mean_lambdas(recordings: Iterable[Arrays], settings: Settings) -> FloatArray:
    """Each distribution's Box-Cox λ, averaged over people."""
    return np.mean([likeliest_lambdas(_columns(arrays, settings)) for arrays in recordings], axis=0)


def compare_transforms(recordings: Iterable[Arrays], lambdas: FloatArray, settings: Settings) -> pd.DataFrame:
    """The ``phenotype_transforms`` table."""
    transforms: dict[str, FloatArray | float] = {**_FIXED_TRANSFORMS, "box_cox": lambdas[_POWERS]}
    passing = []
    for arrays in recordings:
        values = _columns(arrays, settings)[:, _POWERS]
        passing.append([np.mean(anderson_darling(box_cox(values, each)) <= CRITICAL) for each in transforms.values()])
    return pd.DataFrame({"transform": list(transforms), "gaussian": np.mean(passing, axis=0)})


def describe(
    cohort: Cohort,
    channels: tuple[str, ...],
    lambdas: FloatArray,
    repeated: Collection[str],
    settings: Settings,
    runner: Runner,
) -> Distributions:
    """Search every recording that has epoch powers at ``channels``, and the ``repeated`` ones thrice."""
    names = cohort.recordings["recording_id"].tolist()
    batches = (
        list(with_epochs(cohort, names[start : start + _BATCH], channels)) for start in range(0, len(names), _BATCH)
    )
    work = partial(_describe_batch, lambdas=lambdas, repeated=set(repeated), settings=settings)
    results = runner.map(work, filter(None, batches), "Phenotypes", total=ceil(len(names) / _BATCH))
    found = [recording for batch in results for recording in batch]
    rows, *parts = zip(*found, strict=True)
    means, variances, log_powers, log_variances, log_spectra = map(np.array, parts)
    gaussians = Gaussians(means, variances)
    return Distributions(pd.DataFrame(rows), gaussians, log_powers, log_variances, log_spectra, channels)


def _describe_batch(
    batch: Sequence[tuple[str, Arrays]], lambdas: FloatArray, repeated: set[str], settings: Settings
) -> list[tuple]:
    options = settings.phenotypes
    found = []
    for name, arrays in batch:
        powers = _powers(arrays, settings)
        values = box_cox(_columns(arrays, settings), lambdas)
        subsets, fewest = EpochSubsets(values[:, _POWERS]), ceil(options.min_kept * len(values))
        # The seed ignores the recording's name and place, so a person gets the same alone as in a batch.
        searches = [
            select_epochs(subsets, fewest, options.generations, [settings.seed, repeat])
            for repeat in range(_SEARCHES if name in repeated else 1)
        ]
        kept, failing = searches[0]
        row = {"recording_id": name, **_reliability(arrays[RECORDED], powers)}
        row |= {"kept_epochs": kept.sum(), "failing": failing}
        row["repeat_p"], row["repeat_overlap"] = consistency(subsets, searches) if name in repeated else (np.nan,) * 2
        variances = np.maximum(values[kept].var(axis=0, ddof=1), 1e-12)
        log_spectrum = np.log(np.maximum(arrays[SPECTRUM], 1e-12))
        logs = np.log(powers[kept])
        log_variances = np.maximum(logs.var(axis=0, ddof=1), 1e-12)
        found.append((row, values[kept].mean(axis=0), variances, logs.mean(axis=0), log_variances, log_spectrum))
    return found


def _powers(arrays: Arrays, settings: Settings) -> FloatArray:
    merge = settings.phenotypes.merge_epochs
    return np.concatenate([arrays[RECORDED], arrays[MERGED]]) if merge else arrays[RECORDED]


def _columns(arrays: Arrays, settings: Settings) -> FloatArray:
    powers, channels = _powers(arrays, settings), epoch_channels(arrays)
    central = [channels.index(name) for name in nearest_channels(CENTRAL, channels)]
    return np.hstack([powers.reshape(len(powers), -1), powers[:, central, _THETA] / powers[:, central, _BETA]])


def _reliability(recorded: FloatArray, used: FloatArray) -> dict[str, object]:
    early, late = np.array_split(recorded, 2)
    return {
        "epochs": len(recorded),
        "split_half": split_half(recorded).min(),
        "split_half_ranked": split_half(recorded, ranked=True).min(),
        "test_retest": agreement(early, late).min(),
        "test_retest_ranked": agreement(early, late, ranked=True).min(),
        "merged_epochs": len(used) - len(recorded),
        "merged_split_half": split_half(used).min(),
    }


def box_cox(values: FloatArray, lambdas: FloatArray | float) -> FloatArray:
    """``(x^λ - 1) / λ``, and ``log x`` at λ = 0."""
    return _from_logs(np.log(values, dtype=np.float64), lambdas)


def likeliest_lambdas(values: FloatArray) -> FloatArray:
    """Each distribution's λ by maximum likelihood, within ±3.

    At a geometric mean of 1 that λ has the least variance, whose log is convex: Newton's method needs few steps.
    """
    logs = np.log(values, dtype=np.float64)
    logs -= logs.mean(axis=0)
    lambdas = np.zeros(values.shape[1])
    for _ in range(20):
        trials = lambdas + np.array([-_STEP, 0, _STEP])[:, None, None]
        below, at, above = np.log(np.maximum(_from_logs(logs, trials).var(axis=1), 1e-300))
        step = _STEP * (below - above) / (2 * np.maximum(below - 2 * at + above, 1e-12))
        previous, lambdas = lambdas, np.clip(lambdas + np.clip(step, -0.5, 0.5), -_LIMIT, _LIMIT)
        if np.abs(lambdas - previous).max() < 1e-2:
            break
    return lambdas


def _from_logs(logs: FloatArray, lambdas: FloatArray | float) -> FloatArray:
    lambdas = np.where(np.abs(lambdas) < 1e-12, 1e-12, lambdas)
    return np.expm1(lambdas * logs) / lambdas


def _influence_kernel() -> FloatArray:
    """K for which n · A² is close to hᵀ K h, where h counts the z values in each cell.

    A² is a weighted integral of the squared gap between the empirical and the normal CDF. Each value moves that gap by
    its own step, and through the mean and the variance.
    """
    z = (np.arange(_CELLS)[:, None] + 0.5 - _CELLS / 2) / _CELLS_PER_UNIT
    x = np.linspace(-6, 6, 481)
    density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    moves = np.clip((x - z) * _CELLS_PER_UNIT + 0.5, 0, 1) - ndtr(x) + density * (z + x * (z**2 - 1) / 2)
    return (moves * density / (ndtr(x) * ndtr(-x)) * (x[1] - x[0])) @ moves.T


_KERNEL = _influence_kernel()


class EpochSubsets:
    """One recording's values, (epochs, distributions), sorted once so that any subset is tested without sorting."""

    def __init__(self, values: FloatArray) -> None:
        columns = np.ascontiguousarray((values - values.mean(axis=0)).T, dtype=np.float64)
        self.epochs = len(values)
        self._order = np.argsort(columns, axis=1).astype(np.uint32)
        self._sorted = np.sort(columns, axis=1)

    def test(self, kept: BoolArray) -> tuple[FloatArray, FloatArray]:
        """For each row of ``kept``, (subsets, epochs): each distribution's statistic, and each epoch's promise.

        The promise estimates how far the statistics near or above `CRITICAL` fall if that epoch is dropped or restored.
        """
        statistics, promise = np.empty((len(kept), len(self._sorted))), np.zeros(kept.shape)
        chosen, cells = np.empty(kept.shape[1] + 1), np.empty(_CELLS)
        for row in range(len(kept)):
            _test_subset(
                self._sorted, self._order, kept[row], _LOG_CDF, _KERNEL, chosen, cells, statistics[row], promise[row]
            )
        return statistics, promise

    def largest_gaps(self, first: BoolArray, second: BoolArray) -> FloatArray:
        """The Kolmogorov-Smirnov distance between two subsets, for each distribution."""
        return np.abs((first / first.sum() - second / second.sum())[self._order].cumsum(axis=1)).max(axis=1)


def anderson_darling(values: FloatArray) -> FloatArray:
    """The statistic of each of (epochs, distributions). Normality is rejected above `CRITICAL`."""
    return EpochSubsets(values).test(np.ones((1, len(values)), bool))[0][0]


@compiled(error_model="numpy")
def _test_subset(
    ordered: FloatArray,
    order: IntArray,
    kept: BoolArray,
    log_cdf: FloatArray,
    kernel: FloatArray,
    chosen: FloatArray,
    cells: FloatArray,
    statistics: FloatArray,
    promise: FloatArray,
) -> None:
    last = 2 * _REACH * _PER_UNIT
    for column in range(len(ordered)):
        values, epochs = ordered[column], order[column]
        count = np.uint64(0)
        for rank in range(len(values)):
            chosen[count] = values[rank]
            count += np.uint64(kept[epochs[rank]])
        n, total, squares = np.int64(count), 0.0, 0.0
        for rank in range(n):
            total += chosen[rank]
            squares += chosen[rank] * chosen[rank]
        mean = total / n
        scale = 1 / np.sqrt(max((squares - total * mean) / (n - 1), 1e-200))

        total = 0.0
        for rank in range(n):
            place = min(max(((chosen[rank] - mean) * scale + _REACH) * _PER_UNIT, 0.0), last - 1e-6)
            index = np.uint32(place)
            mirror, part = np.uint32(last - index), place - index
            below = log_cdf[index] + part * (log_cdf[np.uint32(index + 1)] - log_cdf[index])
            above = log_cdf[mirror] + part * (log_cdf[np.uint32(mirror - 1)] - log_cdf[mirror])
            total += (2 * rank + 1) * below + (2 * (n - rank) - 1) * above
        statistics[column] = (-n - total / n) * (1 + 0.75 / n + 2.25 / (n * n))

        # A distribution that only just passes has a say too, or mending one would break the next.
        weight = min(4 * (statistics[column] - CRITICAL) + 1, 1.0) / n
        if weight > 0:
            for cell in range(_CELLS):
                cells[cell] = 0
            for rank in range(n):
                own = _cell((chosen[rank] - mean) * scale)
                for cell in range(_CELLS):
                    cells[cell] += kernel[own, cell]
            for rank in range(len(values)):
                own = _cell((values[rank] - mean) * scale)
                change = 2 * cells[own] - statistics[column]
                promise[epochs[rank]] += weight * ((change if kept[epochs[rank]] else -change) - kernel[own, own])


@compiled(inline="always")
def _cell(z: float) -> np.uint32:
    return np.uint32(min(max(z * _CELLS_PER_UNIT + _CELLS / 2, 0.0), _CELLS - 1.0))


class KeptEpochs(NamedTuple):
    """The epochs that a search keeps, and how many distributions still fail on them."""

    kept: BoolArray
    failing: int


def select_epochs(subsets: EpochSubsets, fewest: int, generations: int, seed: list[int]) -> KeptEpochs:
    """Evolve subsets of at least ``fewest`` epochs, starting from all, until one passes or the generations run out.

    The fitter subset has the smaller summed excess of its statistics over the critical value, then the more epochs.
    """
    rng = np.random.default_rng(seed)
    kept = np.ones((1, subsets.epochs), bool)
    statistics, promise = subsets.test(kept)
    for _ in range(generations if fewest < subsets.epochs else 0):
        if statistics[0].max() <= CRITICAL:
            break
        children = _breed(kept, promise, fewest, rng)
        new_statistics, new_promise = subsets.test(children)
        kept = np.vstack([kept, children])
        statistics, promise = np.vstack([statistics, new_statistics]), np.vstack([promise, new_promise])
        excess = np.maximum(statistics - CRITICAL, 0).sum(axis=1)
        ranking = np.lexsort((-kept.sum(axis=1), excess))
        # Twins would crowd out the rest.
        survivors = ranking[np.r_[True, np.diff(excess[ranking]) > 0]][:_POPULATION]
        kept, statistics, promise = kept[survivors], statistics[survivors], promise[survivors]
    return KeptEpochs(kept[0], int((statistics[0] > CRITICAL).sum()))


def consistency(subsets: EpochSubsets, selections: list[KeptEpochs]) -> tuple[float, float]:
    """Over all pairs of repeated searches: the least Kolmogorov-Smirnov p, and the mean share of epochs in common."""
    pairs = list(combinations([selection.kept for selection in selections], 2))
    gaps = [subsets.largest_gaps(a, b).max() * np.sqrt(a.sum() * b.sum() / (a.sum() + b.sum())) for a, b in pairs]
    return float(kolmogorov(max(gaps))), float(np.mean([(a & b).sum() / (a | b).sum() for a, b in pairs]))


def _breed(kept: BoolArray, promise: FloatArray, fewest: int, rng: np.random.Generator) -> BoolArray:
    """Children of parents sorted by fitness: tournaments, uniform crossover, then mutation of promising epochs."""
    shape = (_POPULATION, kept.shape[1])
    first, second = rng.integers(len(kept), size=(2, 2, _POPULATION, 1)).min(axis=0)
    crossed = rng.random(shape) < 0.5 * (rng.random((_POPULATION, 1)) < _CROSSOVER)
    genes = np.where(crossed, second, first), np.arange(shape[1])
    children, promise = kept[genes], promise[genes]

    lead = promise.max(axis=1, keepdims=True) - np.median(promise, axis=1, keepdims=True)
    urge = promise + _NOISE * lead * rng.random((_POPULATION, 1)) * rng.standard_normal(shape)
    flips = rng.integers(1, max(3, shape[1] // 30) + 1, _POPULATION)
    for child, order, count in zip(children, np.argsort(-urge, axis=1), flips, strict=True):
        child[order[:count]] ^= True
        if (short := fewest - child.sum()) > 0:
            child[order[count:][~child[order[count:]]][:short]] = True
    return children
