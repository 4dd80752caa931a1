"""The two distributions. Each turns a value into a pivot that follows Student's t with ``tau`` degrees of freedom."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from eegcohort.core.arrays import FloatArray

Scores = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]
"""Part of a log likelihood, then its derivatives by the location, log sigma, nu and tau."""


class Family(ABC):
    """``mu`` is the value whose pivot is 0, ``sigma`` the scale, ``nu`` the skew, and a small ``tau`` a heavy tail.

    A *deviation* is a value's distance from ``mu`` on the scale of `link`. All arguments broadcast.
    """

    name: str
    skew_prior: float  # the prior SD of nu, for linked values of unit SD

    def z(self, y: FloatArray, mu: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> FloatArray:
        """The normal quantile of the CDF, computed from the nearer tail. It is infinite outside the support."""
        pivot = self.pivot(self.link(y) - self.link(mu), sigma, nu)
        below, above = self._cut_off(sigma, nu, tau)
        tail = special.stdtr(tau, -np.abs(pivot)) - np.where(pivot < 0, below, above)
        return np.where(pivot < 0, 1, -1) * special.ndtri(np.clip(tail / (1 - below - above), 0, 1))

    def quantile(self, p: FloatArray, mu: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> FloatArray:
        """The value below which the share ``p`` lies."""
        below, above = self._cut_off(sigma, nu, tau)
        pivot = special.stdtrit(tau, below + p * (1 - below - above))
        return self.unlink(self.link(mu) + self.deviation(pivot, sigma, nu))

    def log_density(
        self, y: FloatArray, mu: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray
    ) -> FloatArray:
        """The log density inside the support."""
        deviation = self.link(y) - self.link(mu)
        below, above = self._cut_off(sigma, nu, tau)
        kernel = -(tau + 1) / 2 * np.log1p(self.pivot(deviation, sigma, nu) ** 2 / tau)
        return _log_t_constant(tau) + kernel + self._log_slope(y, deviation, sigma, nu) - np.log1p(-below - above)

    def shared_scores(self, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> Scores:
        """The terms that `value_scores` leaves out, as they are the same for everyone of one age and sex."""
        by_tau = (special.digamma((tau + 1) / 2) - special.digamma(tau / 2) - 1 / tau) / 2
        zero = np.zeros_like(sigma)
        return _log_t_constant(tau) - np.log(sigma), zero, zero - 1, zero, by_tau

    def _cut_off(self, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shares of the t distribution, below and above, that no value's pivot can reach."""
        return np.zeros(()), np.zeros(())

    @abstractmethod
    def link(self, y: FloatArray) -> FloatArray:
        """Values on the scale where age and sex add up."""

    @abstractmethod
    def unlink(self, linked: FloatArray) -> FloatArray:
        """The inverse of `link`."""

    @abstractmethod
    def pivot(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        """The t variate of a deviation."""

    @abstractmethod
    def deviation(self, pivot: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        """The inverse of `pivot`."""

    @abstractmethod
    def value_scores(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> Scores:
        """The terms of a linked value's log likelihood that depend on the value. This is the fit's inner loop."""

    @abstractmethod
    def skew_unit(self, sd: FloatArray) -> FloatArray:
        """The factor by which a given nu skews more when the linked values have an SD of ``sd`` in place of 1."""

    @abstractmethod
    def _log_slope(self, y: FloatArray, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        """The log derivative of the pivot by the value."""


class BoxCoxT(Family):
    """For positive values. The pivot is ``((y/mu)^nu - 1) / (nu sigma)``, or ``log(y/mu) / sigma`` at nu = 0."""

    name = "Box-Cox t"
    skew_prior = 0.4

    def link(self, y: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y, 0))

    def unlink(self, linked: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.exp(linked)

    def pivot(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(np.isinf(deviation), deviation, deviation * special.exprel(nu * deviation) / sigma)

    def deviation(self, pivot: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(nu == 0, sigma * pivot, np.log1p(nu * sigma * pivot) / nu)

    def value_scores(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> Scores:
        nu = _off_zero(nu)
        log_power = nu * deviation
        power = np.exp(log_power)
        pivot = (power - 1) / (nu * sigma)
        kernel, pull, by_sigma, by_tau = _t_scores(pivot, tau)
        push = pull * power / sigma
        return kernel + log_power, push - nu, by_sigma, deviation + (by_sigma - push * deviation) / nu, by_tau

    def shared_scores(self, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> Scores:
        """Adds the truncation at y = 0, by Wallace's normal approximation to the t CDF, which has plain derivatives."""
        constant, by_mu, by_sigma, by_nu, by_tau = super().shared_scores(sigma, nu, tau)
        nu = _off_zero(nu)
        ratio = 1 / (tau * (sigma * nu) ** 2)
        log_ratio, share = np.log(1 + ratio), ratio / (1 + ratio)
        normal = (8 * tau + 1) / (8 * tau + 3) * np.sqrt(tau * log_ratio)
        kept = special.ndtr(normal)
        slope = normal * np.exp(-(normal**2) / 2) / (np.sqrt(2 * np.pi) * kept)  # of log(kept) by log(normal)
        by_limit = slope * share / log_ratio
        by_degrees = slope * 16 / ((8 * tau + 1) * (8 * tau + 3)) + (slope - by_limit) / (2 * tau)
        return constant - np.log(kept), by_mu, by_sigma + by_limit, by_nu + by_limit / nu, by_tau - by_degrees

    def skew_unit(self, sd: FloatArray) -> FloatArray:
        return sd

    def _cut_off(self, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(divide="ignore"):
            share = special.stdtr(tau, -1 / (sigma * np.abs(nu)))
        return share * (nu > 0), share * (nu < 0)

    def _log_slope(self, y: FloatArray, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        return nu * deviation - np.log(y * sigma)


class SinhArcsinhT(Family):
    """For values of any sign. The pivot is ``sinh(arcsinh(x) - nu)``.

    Taking ``x = cosh(nu) (y - mu) / sigma + sinh(nu)`` keeps ``mu`` the median and ``sigma`` the scale around it.
    """

    name = "sinh-arcsinh t"
    skew_prior = 0.4

    def link(self, y: FloatArray) -> FloatArray:
        return y

    def unlink(self, linked: FloatArray) -> FloatArray:
        return linked

    def pivot(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.sinh(np.arcsinh(np.cosh(nu) * deviation / sigma + np.sinh(nu)) - nu)

    def deviation(self, pivot: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        return sigma * (np.sinh(np.arcsinh(pivot) + nu) - np.sinh(nu)) / np.cosh(nu)

    def value_scores(self, deviation: FloatArray, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> Scores:
        # The addition formulas leave one square root for each value in place of sinh and arcsinh.
        growth = np.exp(nu)
        cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
        stretch, tanh = cosh / sigma, sinh / cosh
        stretched = deviation * stretch
        x = stretched + sinh
        x_root = np.sqrt(1 + x * x)
        pivot, pivot_root = cosh * x - sinh * x_root, cosh * x_root - sinh * x
        kernel, pull, _, by_tau = _t_scores(pivot, tau)
        by_shift = pull * pivot_root - pivot / pivot_root
        push = (by_shift + x / x_root) / x_root
        by_sigma = push * stretched
        by_nu = by_shift + tanh * (1 - by_sigma) - push * cosh
        return kernel + np.log(cosh * pivot_root / x_root), push * stretch, by_sigma, by_nu, by_tau

    def skew_unit(self, sd: FloatArray) -> FloatArray:
        return np.ones_like(sd)

    def _log_slope(self, y: FloatArray, deviation: FloatArray, sigma: FloatArray, nu: FloatArray) -> FloatArray:
        angle = np.arcsinh(np.cosh(nu) * deviation / sigma + np.sinh(nu))
        return np.log(np.cosh(nu) * np.cosh(angle - nu) / (np.cosh(angle) * sigma))


BOX_COX_T, SINH_ARCSINH_T = BoxCoxT(), SinhArcsinhT()
FAMILIES: dict[str, Family] = {family.name: family for family in (BOX_COX_T, SINH_ARCSINH_T)}


def _log_t_constant(tau: FloatArray) -> FloatArray:
    return special.gammaln((tau + 1) / 2) - special.gammaln(tau / 2) - np.log(np.pi * tau) / 2


def _t_scores(pivot: FloatArray, tau: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """The log of the t kernel, its derivatives by minus the pivot and by minus its log, and that by tau."""
    base = 1 + pivot * pivot / tau
    log_base = np.log(base)
    pull = (1 + 1 / tau) * pivot / base
    by_scale = pull * pivot
    return (tau + 1) / -2 * log_base, pull, by_scale, (by_scale / tau - log_base) / 2


def _off_zero(nu: FloatArray) -> FloatArray:
    """The scores divide by nu. At this distance from 0 they equal their limit to about four digits."""
    return np.copysign(np.maximum(np.abs(nu), 1e-5), nu)
