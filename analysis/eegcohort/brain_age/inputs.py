"""The inputs of the age models: raw features, their dependency coefficients (ODC), and their preparation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.catalog import MEASURES, OSCILLATORY, measure_label
from eegcohort.core.compiled import compiled
from eegcohort.settings.analysis import MIN_SITE_PEOPLE, BrainAgeSettings
from eegcohort.stats.blocks import row_blocks
from eegcohort.stats.regression import LinearModel

FAMILIES = ("aperiodic", "periodic", "ratio", "relative")
OSCILLATORY_LABELS = [measure_label(measure, band) for measure, band in OSCILLATORY]
COMPONENTS = 256
EXTRA_MISSING = 0.25
"""A recording may lack this much more of the features than reference people do on average."""

# Named one by one, so that a family that joins the catalog does not change the default model.
_CHANNEL_FAMILIES = ("alpha peak", "band power", "nonlinear")
_GROUPS = np.array([FAMILIES.index(MEASURES[measure].family) for measure, _ in OSCILLATORY])
_OFF_DIAGONAL = ~np.eye(len(OSCILLATORY), dtype=bool)
_MIN_MAP_CHANNELS = 8
_BLOCK = 500
_PROJECTION_SAMPLE = 3000
_TOLERANCE = 1e-8
_MAX_STEPS = 20_000
_LIMIT_SD = 4.0
_MAX_GAIN = 4.0
_CHANCE_SDS = 4.0
_CHANCE_ROWS = 500


class AgeInputs(NamedTuple):
    """Which features go in, as positions among the cohort's."""

    columns: IntArray
    maps: IntArray  # (13, channels) for the dependency coefficients; no channels where there are none
    penalties: FloatArray  # λ1 and λ2
    usual_missing: FloatArray
    unscaled_maps: BoolArray | None = None

    @property
    def has_dependencies(self) -> bool:
        """Whether dependency coefficients follow the features."""
        return self.maps.size > 0

    def read(self, raw: FloatArray, rows: IntArray) -> FloatArray:
        """The inputs of ``rows``, NaN where they are missing."""
        x = raw[np.ix_(rows, self.columns)]
        if self.has_dependencies:
            x = np.hstack([x, self.dependencies(raw, rows)[:, _OFF_DIAGONAL]])
        return np.where(np.isfinite(x), x, np.nan)

    def dependencies(self, raw: FloatArray, rows: IntArray) -> FloatArray:
        """(rows, target, predictor)."""
        lambda1, lambda2 = self.penalties
        maps = raw[rows[:, None, None], self.maps]
        return dependency_coefficients(maps, _GROUPS, lambda1, lambda2, scale=not self.unscaled_maps)

    def missing(self, raw: FloatArray) -> FloatArray:
        """The share of the features that each recording lacks."""
        return np.concatenate([1 - np.isfinite(part[:, self.columns]).mean(axis=1) for part in blocks(raw)])


def blocks(rows: np.ndarray) -> list[np.ndarray]:
    """Views of ``rows``, each small enough to copy."""
    return row_blocks(rows, _BLOCK)


def _is_measured(features: pd.DataFrame) -> pd.Series:
    """Which features are neither a summary of others nor taken from both conditions."""
    return features["summary"].isna() & (features["family"] != "reactivity")


def of_one_electrode(features: pd.DataFrame) -> pd.Series:
    """Which features were measured at a single electrode, in the papers' bands."""
    single = features["channel"].notna() & features["channel_b"].isna()
    return single & _is_measured(features) & (features["family"] != "custom band")


def choose_layout(cohort: Cohort, reference: IntArray, settings: BrainAgeSettings) -> AgeInputs:
    """The 13 oscillatory features on every channel that has them all, and the others that ``settings`` ask for.

    A cohort without the 13 gives all of its own. A feature that most of the reference lacks is left out.
    """
    known = np.sum([np.isfinite(cohort.raw[rows]).sum(axis=0) for rows in blocks(reference)], axis=0) / len(reference)
    maps = _oscillatory_maps(cohort.features, known > 0)
    wanted = maps.ravel() if maps.size and settings.inputs != "all" else np.flatnonzero(_is_measured(cohort.features))
    if maps.size and settings.inputs == "channels":
        single, family = of_one_electrode(cohort.features), cohort.features["family"]
        wanted = np.append(wanted, np.flatnonzero(single & (family.isna() | family.isin(_CHANNEL_FAMILIES))))
    columns = wanted[known[wanted] >= 0.5]
    return AgeInputs(
        columns,
        maps if maps.shape[1] >= _MIN_MAP_CHANNELS else maps[:, :0],
        np.array([settings.lambda1, settings.lambda2]),
        np.array(1 - known[columns].mean() if len(columns) else 1.0),
        np.array(not settings.scale_maps),
    )


def _oscillatory_maps(features: pd.DataFrame, measured: np.ndarray) -> IntArray:
    by_key: dict[tuple[str, str | None], dict[str, int]] = {key: {} for key in OSCILLATORY}
    measures, bands, channels = (features[name].tolist() for name in ("measure", "band", "channel"))
    for position in np.flatnonzero(measured & of_one_electrode(features)):
        measure, band, channel = measures[position], bands[position], channels[position]
        by_key.get((measure, band if isinstance(band, str) else None), {}).setdefault(channel, int(position))
    shared = [channel for channel in by_key[OSCILLATORY[0]] if all(channel in found for found in by_key.values())]
    # The average reference makes one channel redundant, and the paper drops Pz.
    if len(shared) > _MIN_MAP_CHANNELS:
        shared = [channel for channel in shared if channel != "Pz"]
    return np.array([[found[channel] for channel in shared] for found in by_key.values()], dtype=int)


def describe_inputs(layout: AgeInputs, features: pd.DataFrame) -> pd.DataFrame:
    """A row for each input: ``input, family, measure, channel``."""
    chosen = features.iloc[layout.columns]
    oscillatory = layout.has_dependencies & np.isin(layout.columns, layout.maps)
    rows = pd.DataFrame(
        {
            "input": chosen["feature"],
            "family": chosen["family"].where(oscillatory, "other"),
            "measure": [measure_label(*key) for key in zip(chosen["measure"], chosen["band"], strict=True)],
            "channel": chosen["channel"].where(chosen["channel_b"].isna()),
        }
    )
    pairs = [f"{OSCILLATORY_LABELS[i]} ~ {OSCILLATORY_LABELS[j]}" for i, j in np.argwhere(_OFF_DIAGONAL)]
    coefficients = [pd.DataFrame({"input": pairs, "family": "odc"})] if layout.has_dependencies else []
    return pd.concat([rows, *coefficients], ignore_index=True)


def feature_sets(families: np.ndarray) -> dict[str, IntArray]:
    """The paper's sets of inputs, as positions. The last holds every input, and is the one that all models get."""
    sets: dict[str, tuple[str, ...]] = {family: (family,) for family in FAMILIES}
    sets |= {"oscillatory": FAMILIES, "odc": ("odc",), "oscillatory+odc": (*FAMILIES, "odc")}
    found = {name: np.flatnonzero(np.isin(families, members)) for name, members in sets.items()}
    found = {name: columns for name, columns in found.items() if len(columns)}
    return found | ({"all": np.arange(len(families))} if "other" in families else {})


class Scaling(NamedTuple):
    """Logs of skewed inputs, then z-scores held within ``limit``. A missing value takes the mean."""

    logged: BoolArray
    mean: FloatArray
    spread: FloatArray  # the SD; saved models hold it under this name
    limit: FloatArray

    def apply(self, x: FloatArray) -> FloatArray:
        """Scaled rows, none of them missing."""
        z = _log_columns(x, self.logged)
        z -= self.mean
        z /= self.spread
        np.clip(z, -self.limit, self.limit, out=z)
        z[np.isnan(z)] = 0
        return z

    def around(self, x: FloatArray) -> "Scaling":
        """The same about the medians of these rows, so that a site far from the reference is not cut off at a limit."""
        ordered = np.sort(_log_columns(x, self.logged), axis=0)  # several times quicker than nanmedian
        count = np.isfinite(ordered).sum(axis=0)
        median = np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)
        return self._replace(mean=np.nan_to_num(median), limit=np.where(count > 0, self.limit, 0))


class FamilyComponents(NamedTuple):
    """Principal components of each family of inputs, which stand in for the inputs of a large cohort."""

    scaling: Scaling
    loadings: FloatArray  # (inputs, components)


def fit_projection(
    layout: AgeInputs, raw: FloatArray, reference: IntArray, families: np.ndarray, seed: int
) -> FamilyComponents:
    """Fitted on a sample of the reference. Each family gets its share of `COMPONENTS`."""
    from sklearn.utils.extmath import randomized_svd

    x = layout.read(raw, np.sort(np.random.default_rng(seed).permutation(reference)[:_PROJECTION_SAMPLE]))
    scaling = fit_scaling(x)
    z, parts = scaling.apply(x).astype(np.float32), []
    for family in dict.fromkeys(families):
        member = families == family
        count = max(1, round(COMPONENTS * member.mean()))
        parts.append(np.zeros((len(families), count)))
        parts[-1][member] = randomized_svd(z[:, member], count, n_iter=3, random_state=seed)[2].T
    return FamilyComponents(scaling, np.hstack(parts))


def read_inputs(layout: AgeInputs, projection: FamilyComponents | None, raw: FloatArray, rows: IntArray) -> FloatArray:
    """What the models get for ``rows``: the inputs, or their components."""
    parts = (layout.read(raw, block) for block in blocks(rows))
    if projection is None:
        return np.vstack(list(parts))
    return np.vstack([projection.scaling.apply(part) @ projection.loadings for part in parts])


def dependency_coefficients(
    maps: FloatArray, groups: IntArray, lambda1: float, lambda2: float, scale: bool = True
) -> FloatArray:
    """Sparse group lasso coefficients, (people, target, predictor), with a zero diagonal.

    ``maps`` is (people, features, channels), and ``groups`` numbers each feature's group from 0. With ``scale``, each
    map is z-scored over its channels, so coefficients have no unit. A missing channel takes the map's mean. A constant
    or missing map predicts nothing, and its own row is NaN. The penalties are fractions of the values that zero every
    coefficient.
    """
    blocks = row_blocks(maps, _BLOCK)
    return np.concatenate([_solve_block(block, groups, lambda1, lambda2, scale) for block in blocks])


def _solve_block(maps: FloatArray, groups: IntArray, lambda1: float, lambda2: float, scale: bool) -> FloatArray:
    unit, plain = _unit_maps(maps)
    correlation = unit @ unit.transpose(0, 2, 1)
    gram = correlation if scale else plain @ plain.transpose(0, 2, 1)
    people, features = gram.shape[:2]
    # Row t is Aᵀy for target t. Zero on the diagonal keeps the target out of its own regression.
    pull = gram * (1 - np.eye(features))
    member = np.equal.outer(groups, np.arange(groups.max() + 1)).astype(float)
    weights = np.abs(correlation * (1 - np.eye(features))) @ member
    l1 = lambda1 * np.abs(pull).max(axis=2, keepdims=True)
    norms = np.sqrt(np.maximum(np.abs(pull) - l1, 0) ** 2 @ member)
    l2 = lambda2 * np.divide(norms, weights, out=np.zeros_like(norms), where=weights > 0).max(axis=2, keepdims=True)
    step = 1 / np.maximum(np.linalg.eigvalsh(gram)[:, -1], 1)
    coefficients = np.zeros((people, features, features))
    _accelerated_descent(gram, groups.astype(np.int64), l1[..., 0].copy(), l2 * weights, step, coefficients)
    coefficients[~unit.any(axis=2)] = np.nan
    return coefficients


def _unit_maps(maps: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Centred maps of length one, whose inner products are Pearson correlations; and the maps as they are.

    The latter share one factor for each person, which changes no coefficient and suits the solver's tolerance.
    """
    known = np.isfinite(maps)
    values = np.where(known, maps, 0.0).astype(float)
    mean = values.sum(axis=2, keepdims=True) / np.maximum(known.sum(axis=2, keepdims=True), 1)
    centred = np.where(known, values - mean, 0.0)
    length = np.linalg.norm(centred, axis=2, keepdims=True)
    varies = length > 1e-9 * np.abs(mean)
    plain = (centred + mean) * varies
    longest = np.linalg.norm(plain, axis=2, keepdims=True).max(axis=1, keepdims=True)
    return np.divide(centred, length, out=np.zeros_like(centred), where=varies), plain / np.where(longest, longest, 1)


@compiled(fastmath=True)
def _accelerated_descent(
    gram: FloatArray, groups: IntArray, l1: FloatArray, l2: FloatArray, steps: FloatArray, solution: FloatArray
) -> None:
    """FISTA with gradient restarts (O'Donoghue and Candès 2015) for each person and target, into ``solution``."""
    people, features, n_groups = l2.shape
    ahead, trial, shrink = np.zeros(features), np.zeros(features), np.zeros(n_groups)
    for person in range(people):
        step = steps[person]
        for target in range(features):
            for i in range(features):
                ahead[i] = 0.0
            age = 0
            for _ in range(_MAX_STEPS):
                for group in range(n_groups):
                    shrink[group] = 0.0
                for i in range(features):
                    gradient = -gram[person, target, i]
                    for j in range(features):
                        gradient += gram[person, i, j] * ahead[j]
                    value, cut = ahead[i] - step * gradient, step * l1[person, target]
                    trial[i] = 0.0 if i == target else value - min(max(value, -cut), cut)
                    shrink[groups[i]] += trial[i] * trial[i]
                for group in range(n_groups):
                    norm, cut = np.sqrt(shrink[group]), step * l2[person, target, group]
                    shrink[group] = 1 - cut / norm if norm > cut else 0.0
                moved, uphill = 0.0, 0.0
                for i in range(features):
                    trial[i] *= shrink[groups[i]]
                    moved = max(moved, abs(trial[i] - ahead[i]))
                    uphill += (ahead[i] - trial[i]) * (trial[i] - solution[person, target, i])
                age = 0 if uphill > 0 else age + 1
                for i in range(features):
                    ahead[i] = trial[i] + age / (age + 3) * (trial[i] - solution[person, target, i])
                    solution[person, target, i] = trial[i]
                if moved < _TOLERANCE * step:
                    break


def fit_scaling(x: FloatArray) -> Scaling:
    """Scale each input by itself. One that is constant, or known for few people, becomes zero for everyone."""
    mean, sd, skewness = _moments(x)
    logged = (skewness > 1) & ~(x <= 0).any(axis=0)
    mean[logged], sd[logged], _ = _moments(np.log(x[:, logged], dtype=float))
    usable = (np.isfinite(x).sum(axis=0) >= MIN_SITE_PEOPLE) & (sd > 1e-7 * np.abs(mean))
    return Scaling(logged, np.where(usable, mean, 0), np.where(usable, sd, 1), np.where(usable, _LIMIT_SD, 0))


def fit_common_scaling(x: FloatArray) -> Scaling:
    """One scale for all inputs. Principal components need it: scaled one by one, noisy ones drown the rest."""
    mean, sd, _ = _moments(x)
    common = np.sqrt(np.mean(sd**2)) or 1.0
    return Scaling(np.zeros(len(mean), bool), mean, np.full(len(mean), common), 2 * _LIMIT_SD * sd / common)


def _log_columns(x: FloatArray, logged: BoolArray) -> FloatArray:
    values = np.array(x, dtype=float)
    values[:, logged] = np.log(np.maximum(values[:, logged], np.finfo(float).tiny))
    return values


def _moments(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Mean, SD and skewness of each column's known values; zeros where there are none."""
    known = np.isfinite(x)
    count = np.maximum(known.sum(axis=0), 1)
    mean = x.sum(axis=0, where=known, dtype=float) / count
    centred = x - mean
    centred[~known] = 0
    sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / count)
    centred /= np.where(sd > 0, sd, 1)
    return mean, sd, np.einsum("ij,ij,ij->j", centred, centred, centred) / count


class SiteTerms(NamedTuple):
    """The sites that a model knows, and the gain and offset that bring each input of each into line."""

    sites: AnyArray
    gains: FloatArray
    offsets: FloatArray

    def positions(self, sites: AnyArray) -> IntArray:
        """Each row's site among the known ones, or -1."""
        known = {site: position for position, site in enumerate(self.sites)}
        return np.array([known.get(site, -1) for site in sites], dtype=int)

    def remove(self, z: FloatArray, sites: AnyArray) -> FloatArray:
        """``z`` without its site effects. Rows of an unknown site stay as they are."""
        adjusted, positions = z.copy(), self.positions(sites)
        for position in np.unique(positions[positions >= 0]):
            rows = positions == position
            adjusted[rows] = z[rows] * self.gains[position] + self.offsets[position]
        return adjusted


class Preparation(NamedTuple):
    """Scaling, then site terms."""

    scaling: Scaling
    terms: SiteTerms
    age_curves: FloatArray | None = None  # of the prepared inputs, for centring a new site; format 1 has none

    def apply(self, x: FloatArray, sites: AnyArray) -> tuple[FloatArray, BoolArray]:
        """The prepared inputs, and whether each row's site is known. Age plays no part."""
        return self.terms.remove(self.scaling.apply(x), sites), self.terms.positions(sites) >= 0


def large_sites(sites: AnyArray) -> AnyArray:
    """The sites with enough people to have terms of their own."""
    names, counts = np.unique(sites, return_counts=True)
    return names[counts >= MIN_SITE_PEOPLE]


def neutral_site_terms(sites: AnyArray, inputs: int) -> SiteTerms:
    """Terms that know the sites and change nothing."""
    names = large_sites(sites)
    return SiteTerms(names, np.ones((len(names), inputs)), np.zeros((len(names), inputs)))


def fit_site_terms(z: FloatArray, age: FloatArray, sites: AnyArray) -> SiteTerms:
    """Terms that give each site the common SD, and the mean that its mix of ages calls for.

    The age curve, a cubic in log age, comes from differences within sites. It is shrunk by the James-Stein factor of
    all inputs together, and dropped unless it clearly beats chance: otherwise its sampling error, carried across the
    sites' ages, would write each site's mean age into inputs that are pure noise.
    """
    names = large_sites(sites)
    if len(names) < 2:
        return neutral_site_terms(sites, z.shape[1])
    rows = np.isin(sites, names)
    member = np.equal.outer(sites[rows], names).astype(float)
    averaging = (member / member.sum(axis=0)).T
    log_age = np.log1p(age[rows])
    basis = np.vander(log_age - log_age.mean(), 4)[:, :3]
    basis, residual = basis - basis.mean(axis=0), z[rows]
    centre, site_basis, site_means = residual.mean(axis=0), averaging @ basis, averaging @ residual
    basis -= member @ site_basis
    residual -= member @ site_means
    inverse = LinearModel(basis).inverse_gram
    trends = np.array([basis[own].T @ residual[own] for own in member.T > 0])
    residual -= basis @ (inverse @ trends.sum(axis=0))
    squares = member.T @ residual**2
    gains = _site_gains(squares, member.sum(axis=0)[:, None] - 1)
    # A site's gain scales its age trend too, so the curve is fitted again on the common scale.
    slopes = inverse @ (gains[:, None] * trends).sum(axis=0)
    explained = np.sum(slopes * (basis.T @ basis @ slopes))
    by_chance = 3 * np.sum(gains**2 * squares) / (len(residual) - len(names) - 3)
    some = slice(None, None, 1 + len(residual) // _CHANCE_ROWS)
    by_chance += _CHANCE_SDS * _chance_sd(residual[some] * (member[some] @ gains))
    shrinkage = 1 - by_chance / explained if explained > by_chance else 0.0
    return SiteTerms(names, gains, centre + shrinkage * site_basis @ slopes - gains * site_means)


def _chance_sd(residual: FloatArray) -> float:
    """The SD of the sum of squares that three useless regressors explain: √(6·tr Σ²), as inputs are correlated."""
    products = residual @ residual.T
    return float(np.sqrt(6 * np.mean(products[~np.eye(len(products), dtype=bool)] ** 2)))


def _site_gains(squares: FloatArray, freedom: FloatArray) -> FloatArray:
    """Pooled SD over site SD. A site's variance ratios shrink to their mean as far as chance explains their scatter."""
    pooled = squares.sum(axis=0) / freedom.sum()
    varies = pooled > 1e-12
    gains = np.ones_like(squares)
    if varies.any():
        ratios = squares[:, varies] / freedom / pooled[varies]
        typical = ratios.mean(axis=1, keepdims=True)
        scatter = np.maximum(ratios.var(axis=1, keepdims=True), 1e-12)
        trust = np.maximum(1 - 2 * typical**2 / freedom / scatter, 0)
        gains[:, varies] = np.clip(typical + trust * (ratios - typical), _MAX_GAIN**-2, _MAX_GAIN**2) ** -0.5
    return gains
