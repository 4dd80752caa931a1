"""Weighted least squares with an intercept for each site, for many features that each have their own weights.

It works on sums within sites, so its cost does not grow with their number. No library batches over weights.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analysis.core.arrays import FloatArray, IntArray
from analysis.stats.groups import column_medians


class SiteSums(NamedTuple):
    """All that a regression needs of the rows. Features are on the last axis."""

    weight: FloatArray  # (sites, features)
    x_mean: FloatArray  # (sites, terms, features)
    y_mean: FloatArray
    gram: FloatArray  # (terms, terms, features), within sites
    cross: FloatArray  # (terms, features), within sites

    def covariance(self, precision: FloatArray) -> FloatArray:
        """That of the slopes, (features, terms, terms), under a prior ``precision`` that broadcasts to it."""
        return np.linalg.inv(self.gram.transpose(2, 0, 1) + precision)

    def slopes(self, covariance: FloatArray) -> FloatArray:
        """(terms, features)."""
        return np.einsum("fab,bf->af", covariance, self.cross)

    def levels(self, slopes: FloatArray) -> FloatArray:
        """Each site's intercept, (sites, features)."""
        return self.y_mean - np.einsum("saf,af->sf", self.x_mean, slopes)


class SiteRows:
    """Rows that are sorted by site number, and their covariate columns."""

    def __init__(self, sites: IntArray, design: FloatArray, count: int) -> None:
        self.sites, self.design = sites, design
        self.spans = [slice(*ends) for ends in pairwise(np.searchsorted(sites, np.arange(count + 1)))]
        self._ones = np.ones(len(sites))
        self._products = (design[:, :, None] * design[:, None, :]).reshape(len(design), design.shape[1] ** 2)

    def totals(self, values: FloatArray) -> FloatArray:
        """Sums by site, (sites, features)."""
        return np.array([self._ones[span] @ values[span] for span in self.spans])  # `sum` is slow on few columns

    def medians(self, values: FloatArray) -> FloatArray:
        """Medians by site, NaN where it has no value."""
        none = np.full(values.shape[1], np.nan)
        return np.array([column_medians(values[span]) if span.stop > span.start else none for span in self.spans])

    def sums(self, values: FloatArray, weights: FloatArray) -> SiteSums:
        """The sums of finite ``values`` (rows, features). A missing one has a weight of 0."""
        terms, weighted, weight = self.design.shape[1], weights * values, self.totals(weights)
        divisor = np.where(weight > 0, weight, 1)
        x_sum = np.array([self.design[span].T @ weights[span] for span in self.spans])
        x_mean, y_mean = x_sum / divisor[:, None], self.totals(weighted) / divisor
        gram = (self._products.T @ weights).reshape(terms, terms, values.shape[1])
        gram -= np.einsum("saf,sbf->abf", x_sum, x_mean)
        return SiteSums(weight, x_mean, y_mean, gram, self.design.T @ weighted - np.einsum("saf,sf->af", x_sum, y_mean))

    def fitted(self, sums: SiteSums, slopes: FloatArray) -> FloatArray:
        """What the regression predicts for each row."""
        return self.design @ slopes + sums.levels(slopes)[self.sites]
