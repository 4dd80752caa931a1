"""The mean curves of two groups, as they would be if the groups were alike in their covariates."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from analysis.stats.comparison import Layout
from analysis.stats.mean_curves import on_shared_frequencies


def adjusted_curves(curves: pd.DataFrame, layout: Layout, names: tuple[str, str]) -> pd.DataFrame:
    """Like `mean_curves`, for a row of ``curves`` a person of ``layout``. Both groups get the smaller one's covariates.

    The smaller group's curve is thus its plain mean. Intervals use HC2 standard errors.
    """
    known, curves = curves.notna().any(axis=1).to_numpy(), on_shared_frequencies(curves)
    values, in_a, covariates = curves.to_numpy(float)[known], layout.in_a[known], layout.covariates[known]
    sizes = int(in_a.sum()), int((~in_a).sum())
    if min(sizes) < 2 or not values.size:
        return pd.DataFrame(columns=["group", "frequency", "mean", "low", "high", "n"])
    design = np.column_stack([in_a, covariates])
    inverse = np.linalg.pinv(design, rcond=1e-7)
    free = np.maximum(1 - np.einsum("ij,ji->i", design, inverse), 1e-7)
    squares = (values - design @ (inverse @ values)) ** 2 / free[:, None]
    typical = covariates[in_a == (sizes[0] <= sizes[1])].mean(axis=0)
    parts = []
    for name, side, size in zip(names, (1, 0), sizes, strict=True):
        weights = np.append(side, typical) @ inverse
        mean, half = weights @ values, stdtrit(size - 1, 0.975) * np.sqrt(weights**2 @ squares)
        columns = {"frequency": curves.columns, "mean": mean, "low": mean - half, "high": mean + half, "n": size}
        parts.append(pd.DataFrame({"group": name, **columns}))
    return pd.concat(parts, ignore_index=True)
