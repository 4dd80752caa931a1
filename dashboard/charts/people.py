"""People as points, coloured by site. A click on one opens its recording."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from analysis.core.arrays import AnyArray
from dashboard.charts.theme import MUTED, site_names

MOST_POINTS = 2000
FEWEST_FOR_BOX = 5
_GRID = 24
# Colour alone cannot tell a dozen sites apart, so the shape changes after every six.
_SYMBOLS = ("circle", "diamond", "square", "triangle-up", "cross", "x")


def people_scatter(
    people: pd.DataFrame,
    x: str,
    y: str,
    site_colours: Mapping[str, str],
    x_title: str,
    y_title: str,
    hover: Mapping[str, str] | None = None,
) -> go.Figure:
    """`people_traces` on titled axes."""
    traces = people_traces(people, x, y, site_colours, x_title, y_title, hover)
    return go.Figure(traces, {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}})


def people_traces(
    people: pd.DataFrame,
    x: str,
    y: str,
    site_colours: Mapping[str, str],
    x_title: str,
    y_title: str,
    hover: Mapping[str, str] | None = None,
    legend: bool = True,
) -> list[go.Scatter]:
    """A trace for each site in ``people``, which has ``recording_id``, ``site`` and the columns ``x`` and ``y``.

    ``hover`` maps further labels to columns. A big cohort is thinned where it is dense, and the page says so.
    """
    known = np.flatnonzero(people[x].notna() & people[y].notna())
    total = len(known)
    people = people.iloc[known[thin(people[x].iloc[known], people[y].iloc[known])]]
    lines = [(x_title, x), (y_title, y), *(hover or {}).items()]
    details = np.column_stack(
        [people["recording_id"].to_numpy(object), *(readable(people[column]) for _, column in lines)]
    ).astype(str)  # Plotly copies objects one by one
    template = "".join(f"<br>%{{meta.labels[{at}]}}: %{{customdata[{at + 1}]}}" for at in range(len(lines)))
    size, opacity = (8, 0.85) if len(people) < 150 else (6, 0.7) if len(people) < 1000 else (4.5, 0.6)
    sites = site_names(people).to_numpy(object)
    ranks = {site: rank for rank, site in enumerate(site_colours)}
    meta = {"labels": [label for label, _ in lines], "shown": len(people), "total": total}
    xs, ys = people[x].to_numpy(), people[y].to_numpy()
    return [
        go.Scatter(
            _validate=False,  # checking every property would take most of the figure's time
            x=xs[sites == site],
            y=ys[sites == site],
            customdata=details[sites == site],
            name=site,
            legendgroup=site,
            showlegend=legend and len(site_colours) > 1,
            mode="markers",
            marker={
                "color": site_colours.get(site, MUTED),
                "symbol": _SYMBOLS[ranks.get(site, 0) // 6 % len(_SYMBOLS)],
                "size": size,
                "opacity": opacity,
            },
            meta=meta,
            hovertemplate=f"<b>%{{customdata[0]}}</b> · %{{fullData.name}}{template}<extra></extra>",
        )
        for site in sorted(set(sites), key=lambda site: ranks.get(site, len(ranks)))
    ]


def blurred(people: pd.DataFrame, column: str, outside: AnyArray) -> pd.DataFrame:
    """One box's ``people``, where those ``outside`` a report shape the box but give away no value.

    They lose their ``recording_id``, and ``column`` is spread over their 10th to 90th centiles, as estimated by
    Harrell and Davis's weighted means of all values. Too few for a box are dropped.
    """
    if outside.sum() < FEWEST_FOR_BOX:
        return people[~outside]
    from scipy.stats.mstats import hdquantiles

    values, shares = people[column].to_numpy(float, copy=True), (0.1, 0.25, 0.5, 0.75, 0.9)
    values[outside] = np.interp(np.linspace(0, 1, outside.sum()), shares, hdquantiles(values[outside], shares))
    return people.assign(**{column: values}, recording_id=people["recording_id"].mask(outside))


def thin(x: pd.Series, y: pd.Series, most: int = MOST_POINTS) -> AnyArray:
    """Which points to draw: all of them up to ``most``, else a random sample plus the points that lie apart.

    The sample keeps the cloud's density in proportion, and no outlier is lost to it.
    """
    if len(x) <= most:
        return np.ones(len(x), dtype=bool)
    cells = _cell(x) * _GRID + _cell(y)
    crowding = np.bincount(cells)[cells]
    keep = np.zeros(len(x), dtype=bool)
    lonely = np.flatnonzero(crowding <= len(x) / most)
    keep[lonely[np.argsort(crowding[lonely], kind="stable")[: most // 5]]] = True
    others = np.random.default_rng(0).permutation(np.flatnonzero(~keep))
    keep[others[: most - keep.sum()]] = True
    return keep


def _cell(values: pd.Series) -> AnyArray:
    numbers = values.to_numpy(float) if pd.api.types.is_numeric_dtype(values) else pd.factorize(values)[0]
    finite = numbers[np.isfinite(numbers)]
    return np.digitize(numbers, np.linspace(finite.min(), finite.max(), _GRID + 1)[1:-1])


def readable(values: pd.Series) -> AnyArray:
    """Values as text for a hover label."""
    if pd.api.types.is_float_dtype(values):
        return np.array(["–" if math.isnan(n) else f"{n:.4g}" for n in values.to_numpy(float).tolist()], dtype=object)
    return values.astype("str").fillna("–").to_numpy(object)
