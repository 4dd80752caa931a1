"""The site terms of either ComBat: learning them from some people, saving them, and applying them to a cohort."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Fitted, Models
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray, from_arrays, to_arrays
from eegcohort.core.conditions import REACTIVITY
from eegcohort.harmonization.combat import ComBat, Estimates, SiteCovariances, estimate_combat, pool_combat
from eegcohort.harmonization.estimation import SiteEstimates
from eegcohort.harmonization.robust_combat import RobustComBat, estimate_robust, pool_robust, prepare_robust
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import HarmonizationSettings
from eegcohort.stats.blocks import feature_blocks
from eegcohort.stats.design import Design
from eegcohort.stats.screening import crosses_zero

_OWN_COVARIATES = {"age": "age", "sex": "sex", "group": "subject_group"}
_Model = TypeVar("_Model", ComBat, RobustComBat)
_VALUES_A_BLOCK = 250_000  # the robust fit makes many passes, which are faster while they stay in the cache
# A sample of this many fixes a site's mean to 0.02 SD, and bounds the memory.
_MOST_PEOPLE = 2000
_MOST_FOR_COVARIANCES = 5000


class SiteAllowance(NamedTuple):
    """What harmonization leaves for the norms to allow for. Each broadcasts to (people, features)."""

    error: FloatArray  # the share by which the error of the site's terms raises a new person's variance
    zero_share: FloatArray  # at the person's site; NaN where it is not known
    calibrated: BoolArray  # the terms were measured against the finished reference

    @property
    def spent(self) -> FloatArray:
        """For the people in the fit: the share of each feature's variance that their sites' terms took up."""
        return (self.error / (1 + self.error)).mean(axis=0)


@dataclass(frozen=True)
class Adjustment:
    """Site terms that are bound to some recordings. Once made, it serves any of their features alone."""

    combat: ComBat | RobustComBat
    sites: IntArray
    design: FloatArray
    steps: FloatArray  # (rows, components): the moves that align covariances; no columns without them
    axes: FloatArray  # (components, features)

    def select(self, features: slice | IntArray) -> Self:
        """That of some features."""
        return replace(self, combat=self.combat.select(features), axes=self.axes[:, features])

    def __getitem__(self, rows: IntArray | BoolArray) -> Self:
        return replace(self, sites=self.sites[rows], design=self.design[rows], steps=self.steps[rows])

    def harmonize(self, raw: FloatArray) -> FloatArray:
        """``raw`` (rows, features) without the sites' effects."""
        return self.combat.transform(raw, self.sites, self.design, self.steps @ self.axes if len(self.axes) else 0)

    def allowance(self) -> SiteAllowance | None:
        """What a z must allow for at each row's site. The published method knows of nothing."""
        if not isinstance(self.combat, RobustComBat):
            return None
        known = (self.sites >= 0)[:, None]
        return SiteAllowance(
            np.where(known, self.combat.error[self.sites], 0),
            np.where(known, self.combat.zero_share[self.sites], np.nan),
            known & self.combat.calibrated[self.sites, None],
        )


@dataclass(frozen=True)
class Terms:
    """Either kind of ComBat, with the names of its features and the coding of its covariates."""

    features: AnyArray
    design: Design
    combat: ComBat | RobustComBat
    covariances: SiteCovariances | None = None

    @classmethod
    def load(cls, models: Models) -> Self:
        """The inverse of `save`."""
        arrays = models["site terms"].arrays
        return cls(
            arrays["features"],
            from_arrays(Design, models["covariates"].arrays),
            from_arrays(RobustComBat, arrays) if "error" in arrays else from_arrays(ComBat, arrays),
            from_arrays(SiteCovariances, models["covariances"].arrays) if "covariances" in models else None,
        )

    def save(self) -> Models:
        """The stage's models."""
        models = {
            "site terms": Fitted({"features": self.features, **to_arrays(self.combat)}),
            "covariates": Fitted(to_arrays(self.design)),
        }
        return models | ({"covariances": Fitted(to_arrays(self.covariances))} if self.covariances else {})

    def site_numbers(self, recordings: pd.DataFrame) -> IntArray:
        """Each recording's site among those with terms, or -1."""
        return pd.Index(self.combat.sites, dtype=object).get_indexer(recordings["site"].astype(object))

    def covariate_columns(self, recordings: pd.DataFrame, attributes: pd.DataFrame) -> FloatArray:
        """The design matrix of these recordings."""
        return self.design.matrix(covariate_table(recordings, attributes, self.design.covariate))

    def residuals(self, raw: FloatArray, sites: IntArray, design: FloatArray, features: IntArray) -> FloatArray:
        """``raw`` (rows, ``features``) without the covariates' effects and the site's shift and scale, in SDs."""
        standard = np.empty(raw.shape)
        for block in feature_blocks(*raw.shape):
            combat = self.combat.select(features[block])
            standard[:, block] = combat.standardize(combat.transform(raw[:, block], sites, design), design)
        return standard

    def adjustment(
        self, raw: FloatArray, sites: IntArray, design: FloatArray, features: IntArray | None = None
    ) -> Adjustment:
        """For the rows of ``raw``, whose columns are all the features or those at the positions ``features``."""
        features = np.arange(len(self.features)) if features is None else features
        combat = self.combat.select(features)
        if self.covariances is None:
            return Adjustment(combat, sites, design, np.empty((len(sites), 0)), np.empty((0, len(features))))
        scores = np.zeros((len(sites), len(self.covariances.axes)))
        for block in feature_blocks(*raw.shape):
            standard = self.residuals(raw[:, block], sites, design, features[block])
            scores += self.covariances.scores(standard, features[block])
        steps = self.covariances.steps(scores, sites)
        return Adjustment(combat, sites, design, steps, self.covariances.axes[:, features])

    def with_site(self, name: str, raw: FloatArray, design: FloatArray) -> Self:
        """With one more site, calibrated on these people. No other term changes."""
        model = self.combat
        if isinstance(model, RobustComBat):
            known = model
            model = by_pool(lambda at: known.select(at).with_site(name, raw[:, at], design), pools_of(self.features))
        else:
            model = model.with_site(name, raw, design)
        terms = replace(self, combat=model)
        if self.covariances is None:
            return terms
        sites = np.full(len(raw), len(self.combat.sites))
        standard = terms.residuals(raw, sites, design, np.arange(len(self.features)))
        return replace(terms, covariances=self.covariances.with_site(standard))


def pools_of(features: AnyArray) -> list[IntArray]:
    """The positions of features whose site effects are shrunk toward each other.

    Alpha reactivity stands apart: a site's gain cancels in it, and one condition must not move the other's values.
    """
    apart = np.char.startswith(np.asarray(features, str), REACTIVITY)
    return [np.flatnonzero(members) for members in (~apart, apart) if members.any()]


def by_pool(fit: Callable[[IntArray], _Model], pools: list[IntArray]) -> _Model:
    """One model of all features, in their order, from a ``fit`` to each pool."""
    parts = [fit(pool) for pool in pools]
    return parts[0].join(parts).select(np.argsort(np.concatenate(pools))) if parts[1:] else parts[0]


def harmonize(
    models: Models, recordings: pd.DataFrame, attributes: pd.DataFrame, features: Sequence[str], values: FloatArray
) -> FloatArray:
    """Harmonize ``values`` (recordings, features), for any rows and any features in any order.

    ``attributes`` goes row for row with ``recordings``. A site or feature without terms keeps its values, as does
    everything when ``models`` is empty because the stage was skipped. Where covariances are aligned, a feature that
    is not given counts as typical.
    """
    harmonized = np.array(values, dtype=float)
    if not models:
        return harmonized
    terms = Terms.load(models)
    sites, design = terms.site_numbers(recordings), terms.covariate_columns(recordings, attributes)
    positions = pd.Index(terms.features).get_indexer(pd.Index(features))
    known = np.flatnonzero(positions >= 0)
    adjustment = terms.adjustment(
        harmonized if len(known) == len(positions) else harmonized[:, known], sites, design, positions[known]
    )
    for block in feature_blocks(len(harmonized), len(known)):
        harmonized[:, known[block]] = adjustment.select(block).harmonize(harmonized[:, known[block]])
    return harmonized


def covariate_names(attributes: pd.DataFrame) -> list[str]:
    """Everything that can be protected."""
    return [*_OWN_COVARIATES, *map(str, attributes.columns)]


def covariate_table(recordings: pd.DataFrame, attributes: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named covariates, row for row with ``recordings``. One that the input lacks is unknown for everyone."""
    table = pd.DataFrame(index=range(len(recordings)))
    for name in dict.fromkeys(map(str, names)):
        if name in _OWN_COVARIATES:
            table[name] = recordings[_OWN_COVARIATES[name]].array
        else:
            table[name] = attributes[name].array if name in attributes else np.nan
    return table


class Sample(NamedTuple):
    """Every recording's raw values, site number and covariate columns, and the ``rows`` to learn from."""

    raw: FloatArray
    sites: IntArray
    design: FloatArray
    rows: IntArray

    def block(self, features: slice | IntArray) -> tuple[FloatArray, IntArray, FloatArray]:
        """The values, sites and columns of `rows`."""
        cells = (self.rows, features) if isinstance(features, slice) else np.ix_(self.rows, features)
        return self.raw[cells], self.sites[self.rows], self.design[self.rows]


def signed_features(features: pd.DataFrame) -> BoolArray:
    """The known measures that can be negative, such as an aperiodic offset."""
    return (features["family"].notna() & (features["lower"] < 0)).to_numpy()


def learn(cohort: Cohort, rows: IntArray, options: HarmonizationSettings, seed: int, runner: Runner) -> Terms:
    """The terms of the sites of ``rows``."""
    names = np.unique(cohort.recordings["site"].to_numpy(str)[rows])
    sites = pd.Index(names, dtype=object).get_indexer(cohort.recordings["site"].astype(object))
    covariates = covariate_table(cohort.recordings, cohort.attributes, ["age", *options.covariates])
    design = Design.across_sites(covariates.iloc[rows], sites[rows], age_spline=options.age == "spline")
    sample, features = Sample(cohort.raw, sites, design.matrix(covariates), rows), cohort.features
    unbounded = np.array([[-np.inf], [np.inf]])
    bounds = np.where(options.keep_in_bounds, features[["lower", "upper"]].to_numpy(float).T, unbounded)
    columns = features["feature"].to_numpy(str)
    if options.method == "combat":
        terms = Terms(columns, design, _published(sample, bounds, names, pools_of(columns), runner))
    else:
        blocks = feature_blocks(len(rows), len(features), _VALUES_A_BLOCK)
        signed, prior = signed_features(features), design.sd_prior()
        items = (
            (*sample.block(at), names, prior, bounds[:, at], signed[at], crosses_zero(cohort.raw[:, at], rows))
            for at in blocks
        )
        model = RobustComBat.join(list(runner.map(_prepare, items, "Choosing scales", len(blocks))))
        model = model if options.keep_in_bounds else replace(model, bounds=bounds)
        terms = Terms(columns, design, _robust(sample, model, pools_of(columns), runner))
    return _with_covariances(terms, sample, seed) if options.covariance else terms


def relearn(terms: Terms, sample: Sample, seed: int, runner: Runner) -> Terms:
    """With every term estimated from the sample's rows alone. The coding, scales and units stay."""
    pools = pools_of(terms.features)
    if isinstance(terms.combat, RobustComBat):
        terms = replace(terms, combat=_robust(sample, terms.combat, pools, runner))
    else:
        terms = replace(terms, combat=_published(sample, terms.combat.bounds, terms.combat.sites, pools, runner))
    return _with_covariances(terms, sample, seed) if terms.covariances else terms


def calibrating_rows(cohort: Cohort, terms: Terms, site: str, seed: int) -> IntArray:
    """The people on whom a new site is calibrated."""
    rows = cohort.reference_rows()
    people = cohort.recordings.iloc[rows]
    rows = rows[people["site"].isin([site]).to_numpy() & terms.design.knows_age(people["age"])]
    return np.random.default_rng(seed).permutation(rows)[:_MOST_PEOPLE]


def _published(sample: Sample, bounds: FloatArray, names: AnyArray, pools: list[IntArray], runner: Runner) -> ComBat:
    def fit(pool: IntArray) -> ComBat:
        blocks = [pool[at] for at in feature_blocks(len(sample.rows), len(pool))]
        items = ((*sample.block(at), bounds[:, at]) for at in blocks)
        return pool_combat(list(runner.map(_estimate_published, items, "Fitting site terms", len(blocks))), names)

    return by_pool(fit, pools)


def _robust(sample: Sample, model: RobustComBat, pools: list[IntArray], runner: Runner) -> RobustComBat:
    def fit(pool: IntArray) -> RobustComBat:
        blocks = [pool[at] for at in feature_blocks(len(sample.rows), len(pool), _VALUES_A_BLOCK)]
        items = ((model.select(at), *sample.block(at)) for at in blocks)
        estimates = list(runner.map(_estimate_robust, items, "Fitting site terms", len(blocks)))
        return pool_robust(model.select(pool), estimates)

    return by_pool(fit, pools)


def _with_covariances(terms: Terms, sample: Sample, seed: int) -> Terms:
    rows = np.sort(np.random.default_rng(seed).permutation(sample.rows)[:_MOST_FOR_COVARIANCES])
    raw, sites, design = sample._replace(rows=rows).block(slice(None))
    standard = terms.residuals(raw, sites, design, np.arange(len(terms.features)))
    return replace(terms, covariances=SiteCovariances.fit(standard, sites, len(terms.combat.sites), seed))


def _prepare(
    item: tuple[FloatArray, IntArray, FloatArray, AnyArray, FloatArray, FloatArray, BoolArray, BoolArray],
) -> RobustComBat:
    return prepare_robust(*item)


def _estimate_robust(item: tuple[RobustComBat, FloatArray, IntArray, FloatArray]) -> SiteEstimates:
    return estimate_robust(*item)


def _estimate_published(item: tuple[FloatArray, IntArray, FloatArray, FloatArray]) -> Estimates:
    return estimate_combat(*item)
