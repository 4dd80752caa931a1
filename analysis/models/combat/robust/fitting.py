"""Fitting robust ComBat: what each feature's values are, then the sites' terms, then shrinkage across features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.models.combat.design import separable_columns
from analysis.models.combat.robust import oddities
from analysis.models.combat.robust.estimation import SiteEstimates, estimate_sites
from analysis.models.combat.robust.normal_scores import choose_knots
from analysis.models.combat.robust.shrinkage import shared_error, shrink_sites
from analysis.models.combat.robust.terms import RobustComBat, added_variance
from analysis.models.screening import Ordered, usual_range
from analysis.models.site_regression import SiteRows, SiteSums
from analysis.models.working_scale import choose_scale


def prepare(
    values: FloatArray,
    sites: IntArray,
    design: FloatArray,
    names: AnyArray,
    sd_prior: FloatArray,
    bounds: FloatArray,
    signed: BoolArray,
    crossing: BoolArray,
) -> RobustComBat:
    """A model without terms, which knows each feature's units and working scale.

    ``names`` are the sites'. ``signed`` marks the features that can be negative even if none of these values is,
    and ``crossing`` those that are so in other people.
    """
    members = [sites == site for site in range(len(names))]
    single = np.array([oddities.single_value(values[rows]) for rows in members])
    varying = np.where(values == single[sites], np.nan, values)
    tie_share = Ordered(varying).tie_share()
    constant = np.array([oddities.constant(values[rows], tie_share) for rows in members])
    values = np.where(values == constant[sites], np.nan, values)
    present, zeros = (
        np.array([cells[rows].sum(axis=0) for rows in members]) for cells in (~np.isnan(values), values == 0)
    )
    sizes = np.array([oddities.magnitudes(values[rows]) for rows in members])
    unit = oddities.unit_factors(sizes, present, np.array([oddities.shows_tenfold(values[rows]) for rows in members]))
    values *= unit[sites]
    negative = values < 0
    usually_negative = (negative & (values >= usual_range(values)[0])).any(axis=0)
    signed = signed | crossing
    keeps_zeros = ~signed & ~usually_negative & (negative.sum(axis=0) <= np.maximum(0.02 * present.sum(axis=0), 1))
    protected = np.isin(np.arange(design.shape[1]), separable_columns(design, sites))
    moved = np.where(keeps_zeros & (values == 0), np.nan, values)
    choice = choose_scale(moved, sites, design[:, protected], crossing)
    slopes, terms = np.zeros((design.shape[1], len(signed))), np.zeros(unit.shape)
    return RobustComBat(
        sites=names,
        calibrated=np.zeros(len(names), dtype=bool),
        protected=protected,
        sd_prior=sd_prior,
        bounds=np.array([np.where(keeps_zeros, np.maximum(bounds[0], 0), bounds[0]), bounds[1]]),
        keeps_zeros=keeps_zeros,
        logarithm=choice.logarithm,
        origin=choice.scale.origin,
        width=choice.scale.width,
        score_knots=choose_knots(choice.scale.forward(moved), sites, design[:, protected]),
        magnitudes=oddities.magnitudes(values),
        tie_share=tie_share,
        mean=np.zeros(len(signed)),
        slopes=slopes,
        sd=np.full(len(signed), np.nan),
        sd_slopes=slopes,
        unit=unit,
        constant=constant,
        zero_share=oddities.zero_shares(zeros, present),
        n=terms,
        shift=terms,
        variance=terms + 1,
        error=terms,
    )


def estimate(model: RobustComBat, values: FloatArray, sites: IntArray, design: FloatArray) -> SiteEstimates:
    """The sites' terms in these rows, on the ``model``'s working scales and not yet shrunk."""
    order = np.argsort(sites, kind="stable")
    rows = SiteRows(sites[order], design[np.ix_(order, model.protected)], len(model.sites))
    return estimate_sites(model.working(model.measured(values[order], rows.sites)), rows, _sd_precision(model))


def pool(model: RobustComBat, blocks: Sequence[SiteEstimates]) -> RobustComBat:
    """The ``model`` with the shrunken terms of ``blocks``, which hold all its features in order."""
    sd, n, ridge = (np.concatenate([block[part] for block in blocks], axis=-1) for part in range(3))
    means = _joined([block.means for block in blocks], ~np.isnan(sd))
    sigmas = _joined([block.sigmas for block in blocks], ~np.isnan(sd))
    totals, excess, counts = np.sum([block.by_person for block in blocks], axis=0)
    precision = ridge[:, None, None] * np.eye(model.protected.sum())
    location = shrink_sites(means, n, precision, shared_error(totals, counts))
    sigma = shrink_sites(sigmas, n, _sd_precision(model), shared_error(excess, counts))
    slopes, sd_slopes = np.zeros((2, *model.slopes.shape))
    slopes[model.protected], sd_slopes[model.protected] = location.slopes * np.nan_to_num(sd), sigma.slopes
    return replace(
        model,
        mean=location.intercept * sd,
        slopes=slopes,
        sd=sd * np.exp(sigma.intercept),
        sd_slopes=sd_slopes,
        n=n * ~np.isnan(sd),
        shift=location.effects / np.exp(sigma.intercept),
        variance=np.exp(2 * sigma.effects),
        error=np.where(np.isnan(sd), 0, added_variance(location.error, sigma.error, means.weight, n)),
    )


def _joined(blocks: Sequence[SiteSums], adjustable: BoolArray) -> SiteSums:
    sums = SiteSums(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))
    return sums._replace(weight=sums.weight * adjustable)


def _sd_precision(model: RobustComBat) -> FloatArray:
    return np.linalg.inv(model.sd_prior[np.ix_(model.protected, model.protected)])
