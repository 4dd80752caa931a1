"""A model's formula: its terms, their columns, and the contrasts of marginal means that test them.

formulaic would evaluate Python inside a formula, so it only parses here, and is shown nothing but names and operators.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations, product

import numpy as np
import pandas as pd

from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import SettingsError

Term = tuple[str, ...]
"""The names that a term multiplies."""
Point = Mapping[str, FloatArray]
"""The codes of some names. The others are averaged over."""

_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
_MOST_NAMES, _MOST_IN_TERM = 30, 4


def parse_terms(text: str) -> list[Term]:
    """The terms of a formula such as ``group * visit + age``. A name with spaces or signs stands in backticks.

    Raises
    ------
    SettingsError
        If it holds anything but names, ``+``, ``*``, ``:`` and brackets, or cannot be read.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    names = list(dict.fromkeys(name.strip("`") for name in _NAME.findall(text)))
    plain = _NAME.sub(lambda name: f" x{names.index(name[0].strip('`'))} ", text.strip().removeprefix("~"))
    remedy = 'Join names with +, * and :, as in "group * visit + age". Put a name with spaces or signs in `backticks`.'
    if not re.fullmatch(r"(x\d+|[\s+*:()])+", plain) or re.search(r"\*\s*\*|\d\s*\(", plain):
        raise SettingsError(f"The formula “{text}” holds more than names and operators. {remedy}")
    too_large = f"The formula “{text}” is too large. Use {_MOST_NAMES} names at most, and {_MOST_IN_TERM} in one term."
    if len(_NAME.findall(text)) > _MOST_NAMES or plain.count("*") > 2 * _MOST_IN_TERM:
        raise SettingsError(too_large)
    try:
        parsed = [[factor.expr for factor in term.factors] for term in Formula(plain)]
    except FormulaicError as error:
        raise SettingsError(f"The formula “{text}” cannot be read. {remedy}") from error
    terms = [tuple(names[int(factor[1:])] for factor in term) for term in parsed if term != ["1"]]
    if not terms or max(map(len, terms)) > _MOST_IN_TERM:
        raise SettingsError(too_large if terms else f"The formula “{text}” has no term. {remedy}")
    return terms


def with_margins(terms: Sequence[Term]) -> list[Term]:
    """``terms`` and all that they contain, the simplest first. An interaction means nothing without those."""
    parts = (part for term in terms for size in range(len(term)) for part in combinations(term, size + 1))
    distinct: dict[frozenset[str], Term] = {}
    for part in parts:
        distinct.setdefault(frozenset(part), part)
    return sorted(distinct.values(), key=len)


def written(term: Term) -> str:
    """A term as a formula has it."""
    return ":".join(name if _NAME.fullmatch(name) else f"`{name}`" for name in term)


class Coding:
    """The columns of ``terms``, for ``data`` whose columns are numbers or categories.

    A category is coded by its levels after the first, less their mean, and a number in SDs from its mean. A code of 0
    thus gives the levels equal weight, so that tests are of type III and means are those of emmeans.
    """

    def __init__(self, data: pd.DataFrame, terms: Sequence[Term]) -> None:
        self.terms, self.names = terms, list(map(str, data.columns))
        self.levels = {str(name): list(own.cat.categories) for name, own in data.items() if own.dtype == "category"}
        numbers = data.drop(columns=list(self.levels))
        self._centre, self._sd = numbers.mean(), numbers.std()
        codes = {str(name): self.code(str(name), own) for name, own in data.items()}
        self.columns = self._products(codes, len(data))

    def code(self, name: str, values: Sequence[object] | pd.Series) -> FloatArray:
        """A row for each of ``values`` of one name."""
        if name not in self.levels:
            return (np.asarray(values, dtype=float)[:, None] - self._centre[name]) / self._sd[name]
        size = len(self.levels[name])
        return np.eye(size)[pd.Index(self.levels[name]).get_indexer(pd.Index(values)), 1:] - 1 / size

    def row(self, point: Point) -> FloatArray:
        """The sum of the coefficients that is the marginal mean at ``point``."""
        zeros = {name: np.zeros((1, len(self.levels.get(name, "ab")) - 1)) for term in self.terms for name in term}
        return self._products(zeros | dict(point), 1)[0]

    def contrasts(
        self, term: Term, at: Point, every_pair: bool = False, only: Mapping[str, Sequence[str]] | None = None
    ) -> Iterator[tuple[str, FloatArray]]:
        """The named contrasts that ``term`` stands for, where the other names are ``at`` these codes.

        A category gives each level less the first, or ``every_pair``; a number gives its slope; an interaction gives
        the differences of those differences. For a name in ``only``, it is the first of those levels less the second.
        """
        for steps in product(*(self._steps(name, every_pair, (only or {}).get(name)) for name in term)):
            row = sum(
                (-1) ** sum(sides)
                * self.row({**at, **{n: s[1][[i]] for n, s, i in zip(term, steps, sides, strict=True)}})
                for sides in product((0, 1), repeat=len(term))
            )
            yield " × ".join(f"({name})" if len(term) > 1 else name for name, _ in steps), np.asarray(row)

    def _steps(self, name: str, every_pair: bool, only: Sequence[str] | None) -> list[tuple[str, FloatArray]]:
        if name not in self.levels:
            return [(f"slope of {name}", self.code(name, [self._centre[name] + 1, self._centre[name]]))]
        levels = only[::-1] if only else self.levels[name]
        pairs = list(combinations(levels, 2))[: None if every_pair else len(levels) - 1]
        return [(f"{high} − {low}", self.code(name, [high, low])) for low, high in pairs]

    def _products(self, codes: Point, rows: int) -> FloatArray:
        ones = np.ones((rows, 1))
        return np.column_stack([ones, *(reduce(crossed, (codes[name] for name in term)) for term in self.terms)])


def crossed(first: FloatArray, second: FloatArray) -> FloatArray:
    """The product of every column of ``first`` with every column of ``second``."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
