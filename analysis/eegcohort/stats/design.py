"""Covariates as the columns of a regression."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import scipy

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.stats.regression import LinearModel

# A rarer level has no column: its coefficient would be one or two people's own values.
FEWEST_IN_LEVEL = 3
INSEPARABLE = 1e-6  # the tolerance under which a term cannot be told from the covariates
# The age curve of a comparison gains a degree of freedom at each of these numbers of people.
PEOPLE_FOR_AGE_TERMS = (10, 30, 60, 150, 400, 1000)
_PEOPLE_FOR_OWN_SLOPE = 20
_MOST_KNOTS = 6
_PEOPLE_PER_KNOT = 30
_YOUNGEST = 0.1
_MOST_CATEGORIES = 5  # a covariate of so few whole numbers is taken for numbered categories
# Limits on `site_standard_error`. Past the first, the age spline loses a knot. Past the second, protecting a covariate
# would add more error than most site effects are worth.
_MOST_SPLINE_ERROR = 0.5
MOST_ERROR = 1.0
_OLDEST_SHOWN, _FIXED_END = 90.0, 110.0


@dataclass
class DesignMatrix:
    """The columns of a regression, built covariate by covariate, with a row a person.

    Attributes
    ----------
    columns : array of shape (people, terms)
        They span an intercept, and may be redundant.
    sites : array of shape (people,)
        Each person's site, numbered from 0; all 0 where site is not adjusted for.
    names : list of str
        The covariates that are adjusted for.
    """

    columns: FloatArray
    sites: IntArray
    names: list[str] = field(default_factory=list)

    @classmethod
    def intercept(cls, people: int) -> Self:
        """The design that adjusts for nothing."""
        return cls(np.ones((people, 1)), np.zeros(people, dtype=int))

    @classmethod
    def by_site(cls, sites: IntArray) -> Self:
        """The design with an intercept for each site."""
        return cls(indicators(sites), sites, ["site"])

    def model_with(self, columns: FloatArray) -> LinearModel:
        """The model that these further ``columns`` would give."""
        return LinearModel(np.column_stack([self.columns, columns]))

    def add(self, name: str, columns: FloatArray, tested: FloatArray) -> BoolArray:
        """Adjust for a covariate, unless it determines a term that is ``tested``, (people, terms). Returns which do."""
        inseparable = self.model_with(columns).tolerance(tested) < INSEPARABLE
        if not inseparable.any():
            self.columns = np.column_stack([self.columns, columns])
            self.names.append(name)
        return inseparable


def indicators(codes: IntArray) -> FloatArray:
    """A column of 0 and 1 for each category, from ``codes`` that number them from 0."""
    return np.eye(codes.max() + 1)[codes]


def natural_spline(x: FloatArray, knots: FloatArray) -> FloatArray:
    """A column for each of ``knots``: the natural cubic spline of ``x`` that is 1 there and 0 at the others."""
    return scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)


def age_columns(ages: FloatArray, sites: IntArray) -> FloatArray:
    """A natural spline of log age, and a slope for each larger site. Every age must be known."""
    logs = np.log(np.maximum(ages, _YOUNGEST))
    terms = np.searchsorted(PEOPLE_FOR_AGE_TERMS, len(logs), side="right")
    knots = np.unique(np.quantile(logs, np.linspace(0, 1, terms + 1)))
    spline = natural_spline(logs, knots) if len(knots) > 1 else logs[:, None]
    # A site's gain, or its ranks, stretch the age trend there.
    large = np.flatnonzero(np.bincount(sites) >= _PEOPLE_FOR_OWN_SLOPE)
    return np.column_stack([spline, (logs - logs.mean())[:, None] * (sites[:, None] == large)])


def variable_columns(values: pd.Series) -> FloatArray:
    """A number in units of its SD, or a column for each category."""
    if values.dtype.kind != "f":
        return pd.get_dummies(values.astype("str")).to_numpy(float)
    numbers = values.to_numpy(float)[:, None]
    return (numbers - numbers.mean()) / (numbers.std() or 1)


@dataclass(frozen=True)
class Design:
    """A coding of covariates as columns that is saved with a model, for new people.

    All arrays but ``knots`` have one entry a column.

    An unknown number counts as the mean, an unknown category as midway between the known ones, and a rare or unseen
    category as the commonest one, so every person gets a row. Being unknown has a column too, except for sex, which is
    coded as the normative model codes it.
    """

    covariate: AnyArray
    kind: AnyArray  # spline, number, category or unknown; in format 1, level, where unknown is the commonest
    level: AnyArray  # the level's text, or the spline's knot number
    centre: FloatArray
    spread: FloatArray  # the SD; saved models hold it under this name
    knots: FloatArray  # in log years

    @classmethod
    def fit(cls, covariates: pd.DataFrame, age_spline: bool = True, most_knots: int = _MOST_KNOTS) -> Self:
        """A design for every column of ``covariates``; the one named ``age`` may be a natural spline of log age."""
        knots = _knots(covariates["age"].dropna(), most_knots) if age_spline and "age" in covariates else np.empty(0)
        terms = [(name, *term) for name in covariates for term in _terms(covariates[name], knots)]
        covariate, kind, level = np.array(terms, dtype=str).reshape(-1, 3).T
        plain = cls(covariate, kind, level, np.zeros(len(terms)), np.ones(len(terms)), knots)._columns(covariates)
        sd = np.nanstd(plain, axis=0)
        return cls(covariate, kind, level, np.nanmean(plain, axis=0), np.where(sd > 0, sd, 1), knots)

    @classmethod
    def across_sites(cls, covariates: pd.DataFrame, sites: IntArray, age_spline: bool = True) -> Self:
        """Like `fit`, with a spline stiff enough to carry across any gap between the sites' ages."""
        design = cls.fit(covariates, age_spline)
        while len(design.knots) > 2:
            if site_standard_error(design.matrix(covariates)[:, design.kind == "spline"], sites) <= _MOST_SPLINE_ERROR:
                break
            design = cls.fit(covariates, age_spline, len(design.knots) - 1)
        return design

    def matrix(self, covariates: pd.DataFrame) -> FloatArray:
        """Standardised columns, (people, terms)."""
        return np.nan_to_num((self._columns(covariates) - self.centre) / self.spread)

    def sd_prior(self) -> FloatArray:
        """The prior covariance of the log SD's slopes: free to follow log age in a line, and little else."""
        spline = self.kind == "spline"
        line = np.zeros(len(spline))
        line[spline] = self.spread[spline] * np.sqrt(12) * np.arange(1, spline.sum() + 1) / max(spline.sum(), 1)
        own = np.select([spline, self.covariate == "age"], [0.05, 0.4], 0.1)
        return np.diag(own**2) + 0.4**2 * np.outer(line, line)

    def knows_age(self, ages: pd.Series) -> BoolArray:
        """Whether the design can allow for each of ``ages``: any, if it has no age; else one within its spline."""
        if "age" not in self.covariate:
            return np.ones(len(ages), dtype=bool)
        limits = np.exp(self.knots[[0, -1]]).round(6) if len(self.knots) else (0, np.inf)
        return ages.between(*limits).to_numpy(bool)

    def _columns(self, covariates: pd.DataFrame) -> FloatArray:
        columns = np.empty((len(covariates), len(self.kind)))
        splines = self._splines(_numbers(covariates["age"])) if "spline" in self.kind else columns[:, :0]
        for index, (name, kind, level) in enumerate(zip(self.covariate, self.kind, self.level, strict=True)):
            values = covariates[name]
            if kind == "unknown":
                columns[:, index] = values.isna()
            elif kind == "category":
                categories = 1 + ((self.covariate == name) & (self.kind == kind)).sum()
                columns[:, index] = np.where(values.isna(), 1 / categories, _labels(values) == level)
            elif kind == "level":
                columns[:, index] = values.notna() & (values.astype(str) == level)
            else:
                columns[:, index] = _numbers(values) if kind == "number" else splines[:, int(level)]
        return columns

    def _splines(self, ages: FloatArray) -> FloatArray:
        """The spline of log age, held level beyond its ends."""
        return natural_spline(np.log(np.clip(ages, *np.exp(self.knots[[0, -1]]))), self.knots)


def site_standard_error(design: FloatArray, sites: IntArray) -> float:
    """The standard error that estimating the covariates' slopes adds to a person's site term, in within-site SDs.

    Slopes are learnt inside sites and carried across them, so it grows fast where sites' covariates do not overlap.
    """
    return _sweep(design, sites, np.inf)[1]


def separable_columns(design: FloatArray, sites: IntArray) -> IntArray:
    """The columns that can be told from the sites and from the columns before them."""
    # Some rows must stay free for the residual variance.
    room = (len(sites) - np.count_nonzero(np.bincount(sites))) // 2
    return np.array(_sweep(design, sites, MOST_ERROR)[0][:room], dtype=int)


def _sweep(design: FloatArray, sites: IntArray, most_error: float) -> tuple[list[int], float]:
    """The columns kept, and their standard error. Each is taken in turn, unless it adds nothing or too much."""
    members = indicators(sites)
    counts = members.sum(axis=0)[:, None]
    means = members.T @ design / np.maximum(counts, 1)
    within = design.T @ design - means.T @ (counts * means)
    between = np.sqrt(counts / len(sites)) * (means - design.mean(axis=0))
    kept, variance, nothing = [], 0.0, 1e-9 * len(sites)
    for column in range(design.shape[1]):
        left = within[column, column]
        added = between[:, column] @ between[:, column] / max(left, nothing)
        if variance + added > most_error**2:
            continue
        variance += added
        if left > nothing:
            kept.append(column)
            between = between - np.outer(between[:, column], within[column] / left)
            within = within - np.outer(within[column], within[column] / left)
    return kept, float(np.sqrt(variance))


def _knots(ages: pd.Series, most: int) -> FloatArray:
    """Evenly spaced in log age between whole years, so that no knot is a person's age."""
    if ages.nunique() < 2:
        return np.empty(0)
    count = min(max(1 + len(ages) // _PEOPLE_PER_KNOT, 2), most, ages.nunique())
    return np.linspace(np.log(max(np.floor(ages.min()), _YOUNGEST)), np.log(curve_end(np.ceil(ages.max()))), count)


def _terms(values: pd.Series, knots: FloatArray) -> list[tuple[str, str]]:
    """The (kind, level) of each column that one covariate needs."""
    known = values.dropna()
    if len(known) < FEWEST_IN_LEVEL:
        return []
    if values.name == "age" and len(knots):
        terms = [("spline", str(knot)) for knot in range(1, len(knots))]
    elif pd.api.types.is_numeric_dtype(values) and (values.name == "age" or not _is_numbered(known)):
        terms = [("number", "")] if known.nunique() > 1 else []
    else:
        counts = _labels(known).value_counts().sort_index().sort_values(ascending=False, kind="stable")
        terms = [("category", level) for level, count in counts.iloc[1:].items() if count >= FEWEST_IN_LEVEL]
    has_unknown = values.name != "sex" and len(values) - len(known) >= FEWEST_IN_LEVEL
    return [*terms, ("unknown", "")] if has_unknown else terms


def _numbers(values: pd.Series) -> FloatArray:
    return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)


def _is_numbered(known: pd.Series) -> bool:
    return bool(known.nunique() <= _MOST_CATEGORIES and (known.astype(float) % 1 == 0).all())


def _labels(values: pd.Series) -> pd.Series:
    """Categories as text, alike whether a table holds 2, 2.0 or "2"."""
    codes, levels = pd.factorize(values, use_na_sentinel=False)
    return pd.Series(levels.astype(str).str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True).take(codes), values.index)


def curve_end(oldest: float) -> float:
    """``oldest``, a rounded age, or a fixed one where it could identify a person. Curves are level past their end."""
    return oldest if oldest <= _OLDEST_SHOWN else _FIXED_END


def age_grid(low: float, high: float) -> FloatArray:
    """Round ages, closer in youth where curves bend most, and both ends of the range.

    Steps that divided the range evenly would give ``high`` away even after those past 90 were cut off.
    """
    infancy, years = np.arange(0, 3, 0.25), np.arange(3, np.ceil(high))
    if curve_end(high) - low > 35:
        years = years[(years <= 25) | (years % 5 == 0)]
    ages = np.concatenate([infancy, years])
    return np.concatenate([[low], ages[(ages > low) & (ages < high)], [high]])
