"""What the user should know about a fit, in sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.notes import some, warning
from eegcohort.harmonization.combat import FEWEST_VALUES, OUTLIER_THRESHOLD, unbound
from eegcohort.harmonization.robust_combat import RobustComBat
from eegcohort.harmonization.site_terms import Terms
from eegcohort.stats.blocks import feature_blocks, group_sums
from eegcohort.stats.design import FEWEST_IN_LEVEL, Design, separable_columns, site_standard_error

_NOTABLE_ERROR = 0.25


def unfitted_site_notes(recordings: pd.DataFrame, fewest: int) -> Iterator[str]:
    """Included recordings whose site has no terms."""
    sites = recordings.loc[
        (recordings["site_adjustment"] == "unadjusted") & (recordings["status"] == "included"), "site"
    ]
    if names := sorted(sites.dropna().unique()):
        yield (
            warning(
                "site_unadjusted",
                f"Sites with fewer than {fewest} reference people are not harmonized, and their values are marked as "
                f"unadjusted: {some(names)}. Supply more people, or give sites that share equipment one name.",
            )
        )
    if sites.isna().any():
        yield warning(
            "site_unknown",
            f"Recordings without a site ({sites.isna().sum()}) are not harmonized, and are marked as unadjusted.",
        )


def covariate_notes(covariates: pd.DataFrame, design: Design, confounding: pd.DataFrame) -> Iterator[str]:
    """Covariates that are missing, or that cannot be told from site."""
    for name in covariates:
        missing = covariates[name].isna().sum()
        if missing == len(covariates):
            yield warning(
                "covariate_unknown",
                f"Nobody in the fit has a known {name}, so its differences between sites count as site effects.",
            )
        elif name not in design.covariate and covariates[name].nunique() > 1:
            yield warning(
                "covariate_unprotected",
                f"The covariate {name} is not protected: too few people (under {FEWEST_IN_LEVEL}) share its values.",
            )
        elif missing and name != "sex":
            yield (
                f"The {name} of {missing} of the {len(covariates)} people in the fit is unknown. They are harmonized "
                f"all the same, but their own {name} is not protected."
            )
    for name in confounding.loc[~confounding["separable"].astype(bool), "covariate"]:
        yield (
            warning(
                "covariate_confounded",
                f"The covariate {name} is confounded with site: it varies too little inside any one site, so its "
                "effect is removed with the site effect. Supply a site where it varies, or use --skip harmonization.",
            )
        )


def overlap_notes(design: FloatArray, sites: IntArray) -> Iterator[str]:
    """How uncertain the site terms are, where the sites' covariates overlap little."""
    error = site_standard_error(design[:, separable_columns(design, sites)], sites)
    if error > _NOTABLE_ERROR:
        yield (
            warning(
                "sites_apart",
                f"The sites overlap little in age or another covariate, which leaves their terms uncertain by "
                f"{error:.1f} SD or more. Trust trends inside a site above those across sites, or supply a site that "
                "bridges them.",
            )
        )


def constant_site_notes(cohort: Cohort, terms: Terms) -> Iterator[str]:
    """Sites whose values of a feature are all alike, and so are no measurement."""
    if isinstance(combat := terms.combat, RobustComBat):
        for site in np.intersect1d(terms.site_numbers(cohort.recordings), np.arange(len(combat.sites))):
            if (constant := ~np.isnan(combat.constant[site])).any():
                values = some(f"{value:g}" for value in np.unique(combat.constant[site, constant]))
                yield warning(
                    "constant_at_site",
                    f"At site {combat.sites[site]}, some features are constant ({values}) though they vary "
                    f"elsewhere, so those values are taken as missing: {some(terms.features[constant])}.",
                    features=terms.features[constant],
                )


def unit_notes(terms: Terms, sites: IntArray) -> Iterator[str]:
    """Which of these sites have features in other units."""
    if isinstance(combat := terms.combat, RobustComBat):
        for site in sites:
            if (other := combat.unit[site] != 1).any():
                factors = some(f"{factor:g}" for factor in np.unique(combat.unit[site, other]))
                yield warning(
                    "other_units",
                    f"Site {combat.sites[site]} seems to use other units, and its values are multiplied by {factors} "
                    f"before harmonization: {some(terms.features[other])}. Check that they are the same measures.",
                    features=terms.features[other],
                )


def feature_notes(cohort: Cohort, terms: Terms) -> Iterator[str]:
    """Features that are left alone, that lack a site, or whose zeros ComBat moves."""
    combat = terms.combat
    sites = (combat.n > 0).sum(axis=0)
    partial = (sites > 1) & (sites < len(combat.sites))
    zeros = cohort.two_part
    lacking, treated = "gets that site's average adjustment", "have their zeros moved like any value"
    if isinstance(combat, RobustComBat):
        lacking, treated = "is left as measured", "keep their zeros, and only their other values are harmonized"
        constant = ~np.isnan(combat.constant).all(axis=0)
        zeros, partial = zeros & combat.keeps_zeros & ~constant, partial & ~constant
    cases: list[tuple[BoolArray, str]] = [
        (np.isnan(combat.sd), "Features that are constant within sites, or nearly empty, are left as measured"),
        (sites == 1, "Features with values at one site only are left as measured"),
        (
            partial,
            f"Features that have fewer than {FEWEST_VALUES} values at some site are fitted on the other sites, and any "
            f"value there {lacking}",
        ),
    ]
    for chosen, sentence in cases:
        if chosen.any():
            yield f"{sentence}: {some(terms.features[chosen])}."
    if (zeros := zeros & (sites > 1)).any():
        yield warning(
            "zero_is_no_size",
            f'Features in which 0 stands for "none" {treated}. If 0 means "not measured", leave those cells empty: '
            f"{some(terms.features[zeros])}.",
            features=() if isinstance(combat, RobustComBat) else terms.features[zeros],
        )


def non_normal_notes(cohort: Cohort, terms: Terms, rows: IntArray, harmonized: FloatArray) -> Iterator[str]:
    """Features whose values are too far from normal for the published method."""
    if isinstance(terms.combat, RobustComBat):
        return
    sites = terms.site_numbers(cohort.recordings)[rows]
    design = terms.covariate_columns(cohort.recordings, cohort.attributes)[rows]
    ids = cohort.recordings["recording_id"].to_numpy()[rows]
    spoiled: dict[str, str] = {}
    negative = []
    for block in feature_blocks(len(rows), len(terms.features)):
        combat, raw, names = terms.combat.select(block), cohort.raw[rows, block], terms.features[block]
        squares = np.nan_to_num(combat.standardize(raw, design) - combat.shift[sites]) ** 2
        worst, columns = squares.argmax(axis=0), np.arange(len(names))
        sets_scale = squares[worst, columns] > np.maximum(
            group_sums(squares, sites)[sites[worst], columns] / 2, OUTLIER_THRESHOLD**2
        )
        spoiled |= {names[at]: f"{names[at]} ({ids[worst[at]]})" for at in np.flatnonzero(sets_scale)}
        negative += names[~(raw <= 0).any(axis=0) & (harmonized[rows, block] < 0).any(axis=0)].tolist()
    if spoiled:
        yield (
            warning(
                "outlier_sets_scale",
                "In some features one value makes over half of its site's variance, so the site's other values are "
                f"squeezed together: {some(spoiled.values())}. Check those recordings, or use the robust method.",
                features=spoiled,
            )
        )
    if negative:
        yield (
            f"Features that are positive as measured have harmonized values below zero: {some(negative)}. If they "
            "are skewed, as power is, supply their logarithm."
        )


def calibration_notes(site: str, terms: Terms, values: FloatArray, measured: BoolArray) -> Iterator[str]:
    """What the latest calibration in ``terms`` passed over in ``values``. ``measured`` marks the site's features."""
    combat, last = terms.combat, len(terms.combat.sites) - 1
    counts, adjustable = combat.n[last], ~np.isnan(combat.sd)
    if isinstance(combat, RobustComBat):
        usable = combat.working(combat.measured(values, np.full(len(values), last)))
        adjustable &= np.isnan(combat.constant[last])
    else:
        usable = unbound(values, combat.bounds)
    yield from unit_notes(terms, np.array([last]))
    if (lacking := adjustable & (counts == 0) & measured).any():
        yield (
            warning(
                "feature_unadjusted",
                f"At site {site}, features that have fewer than {FEWEST_VALUES} values among those people are scored "
                f"unadjusted: {some(terms.features[lacking])}.",
                features=terms.features[lacking],
            )
        )
    if (outlying := (counts > 0) & (counts < np.isfinite(usable).sum(axis=0))).any():
        yield (
            f"At site {site}, outliers of over {OUTLIER_THRESHOLD} SDs are scored but do not count toward the "
            f"calibration: in {some(terms.features[outlying])}."
        )
