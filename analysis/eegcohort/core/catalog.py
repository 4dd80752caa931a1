"""The measures that eegcohort computes, with their units and frequencies, and the channels that they lie at.

Channels have their modern 10-05 names: T7, not T3.
"""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegcohort.core.arrays import FloatArray

Edges = tuple[float, float]
"""The lowest and highest frequency, in Hz."""

# Each measure keeps the bands of its paper, so one name stands for several.
RELATIVE_BANDS = {"delta": (1.0, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 12.0), "beta": (12.0, 20.0)}
POWER_BANDS = {"theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0), "gamma": (30.0, 47.0)}
CONNECTIVITY_BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.5),
    "beta": (12.5, 25.0),
    "high_beta": (25.0, 30.0),
    "gamma1": (30.0, 40.0),
    "gamma2": (40.0, 60.0),
}
EPOCH_BANDS = {"delta": (2.0, 3.5), "theta": (3.5, 7.0), "alpha": (7.0, 13.0), "beta": (13.0, 30.0)}  # of phenotypes
FIT_RANGE = (1.17, 19.14)
ALPHA_RANGE = (7.0, 13.0)
NONLINEAR_RANGE = (2.0, 47.0)

# In order of frequency.
BANDS = ("delta", "theta", "alpha", "beta", "high_beta", "gamma", "gamma1", "gamma2")

# The 13 oscillatory features of brain age's paper, as (measure, band). A new measure does not join them.
OSCILLATORY: tuple[tuple[str, str | None], ...] = (
    *((name, None) for name in ("offset", "exponent", "peak_frequency", "peak_power", "peak_bandwidth")),
    *((f"{bands}_ratio", None) for bands in ("theta_beta", "delta_theta", "delta_alpha", "theta_alpha")),
    *(("relative_power", band) for band in RELATIVE_BANDS),
)
FITTED_FAMILIES = ("aperiodic", "periodic")  # those whose values a poor spectral fit makes uncertain
EDGE_COLUMNS = ("low_hz", "high_hz", "divisor_low_hz", "divisor_high_hz")

# Like the measures of a user's own table, they are keyed by the words that pages show.
SPECTRUM, BAND_POWER = "Scaled spectrum", "Scaled band power"
RELATIVE_POWER, MEAN_FREQUENCY = "Logit relative power", "Mean frequency"

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
THIRTY_TWO = (
    *TEN_TWENTY,
    *("AF3", "AF4", "FC5", "FC1", "FC2", "FC6", "CP5", "CP1", "CP2", "CP6", "PO3", "PO4", "Oz"),
)
MONTAGES = {19: TEN_TWENTY, 32: THIRTY_TWO}

# The first pattern that matches a name gives its region.
_REGIONS = (
    ("temporal", r"T|FT|FFT"),
    ("central", r"C|FC"),
    ("occipital", r"O|PO|I"),
    ("parietal", r"P"),
    ("frontal", r"F|AF"),
)
LOBES = tuple(name for name, _ in _REGIONS)

STEP_HZ = 0.5
"""The step of `welch`, and of the spectra in the store."""


class Measure(NamedTuple):
    """What a measure is called on a page, its unit, its family, the bounds of its values and its frequencies."""

    label: str
    unit: str
    family: str
    lower: float = -math.inf
    upper: float = math.inf
    bands: Mapping[str, Edges] = {}  # it has a value in each of these,
    span: Edges | None = None  # or one value for these frequencies
    divisor: Edges | None = None  # the frequencies by whose power it is divided


def _ratio(above: str, below: str) -> Measure:
    label = f"{above.capitalize()}/{below} ratio"
    return Measure(label, "", "ratio", 0, span=RELATIVE_BANDS[above], divisor=RELATIVE_BANDS[below])


MEASURES: dict[str, Measure] = {
    "offset": Measure("Aperiodic offset", "log₁₀ scaled power", "aperiodic", span=FIT_RANGE),
    "exponent": Measure("Aperiodic exponent", "", "aperiodic", span=FIT_RANGE),
    "knee_frequency": Measure("Aperiodic knee frequency", "Hz", "aperiodic", 0, span=FIT_RANGE),
    "peak_frequency": Measure("Peak frequency", "Hz", "periodic", 0, span=FIT_RANGE),
    "peak_power": Measure("Peak power", "log₁₀ above aperiodic", "periodic", 0, span=FIT_RANGE),
    "peak_bandwidth": Measure("Peak bandwidth", "Hz", "periodic", 0, span=FIT_RANGE),
    "theta_beta_ratio": _ratio("theta", "beta"),
    "delta_theta_ratio": _ratio("delta", "theta"),
    "delta_alpha_ratio": _ratio("delta", "alpha"),
    "theta_alpha_ratio": _ratio("theta", "alpha"),
    "relative_power": Measure("Relative power", "fraction", "relative", 0, 1, RELATIVE_BANDS, divisor=(1.0, 20.0)),
    "alpha_peak": Measure("Alpha peak frequency", "Hz", "alpha peak", 0, span=ALPHA_RANGE),
    "power": Measure("Band power", "µV²", "band power", 0, bands=POWER_BANDS),
    "alpha_reactivity": Measure("Alpha reactivity", "dB", "reactivity", span=POWER_BANDS["alpha"]),
    "power_asymmetry": Measure("Power asymmetry", "ln ratio", "asymmetry", bands=POWER_BANDS),
    # The settings give these two their bands.
    "custom_power": Measure("Custom band power", "µV²", "custom band", 0),
    "custom_relative_power": Measure("Custom relative power", "fraction", "custom band", 0, 1),
    "hfd": Measure("Higuchi fractal dimension", "", "nonlinear", 0, span=NONLINEAR_RANGE),
    "lzc": Measure("Lempel-Ziv complexity", "", "nonlinear", 0, span=NONLINEAR_RANGE),
    "dfa": Measure("Detrended fluctuation exponent", "", "nonlinear", 0, span=NONLINEAR_RANGE),
    "pmp": Measure("In-phase matrix profile", "", "nonlinear", 0, span=NONLINEAR_RANGE),
    "psi": Measure("Phase synchronization index", "", "connectivity", 0, 1, CONNECTIVITY_BANDS),
    "pli": Measure("Phase lag index", "", "connectivity", 0, 1, CONNECTIVITY_BANDS),
    "wpli": Measure("Weighted phase lag index", "", "connectivity", 0, 1, CONNECTIVITY_BANDS),
    "aec": Measure("Orthogonalized envelope correlation", "", "connectivity", -1, 1, CONNECTIVITY_BANDS),
    "coherence": Measure("Coherence", "", "connectivity", 0, 1, CONNECTIVITY_BANDS),
    "correlation": Measure("Correlation", "", "connectivity", -1, 1, CONNECTIVITY_BANDS),
}

GRAPHS = {
    "strength": Measure("Node strength", "", "graph", 0, 1),
    "clustering": Measure("Clustering coefficient", "", "graph", 0, 1),
    "path_length": Measure("Characteristic path length", "", "graph", 0),
    "efficiency": Measure("Global efficiency", "", "graph", 0, 1),
    "small_world": Measure("Small-world index", "", "graph", 0),
}
MEASURES |= {
    f"{key}_{name}": graph._replace(label=f"{graph.label} of {metric.label.lower()}", bands=metric.bands)
    for key, metric in MEASURES.items()
    if metric.family == "connectivity"
    for name, graph in GRAPHS.items()
}


class Feature(NamedTuple):
    """One row of the ``features`` table."""

    feature: str
    measure: str
    band: str | None
    channel: str | None
    channel_b: str | None
    unit: str | None
    label: str
    family: str | None
    lower: float
    upper: float
    low_hz: float = math.nan
    high_hz: float = math.nan
    divisor_low_hz: float = math.nan
    divisor_high_hz: float = math.nan
    summary: str | None = None
    two_part: bool = False
    low_code: float = math.nan
    high_code: float = math.nan
    zero_is_code: bool = False


def of_family(family: str) -> tuple[str, ...]:
    """The measures of one family."""
    return tuple(key for key, measure in MEASURES.items() if measure.family == family)


def feature_name(
    measure: str, band: str | None = None, channel: str | None = None, channel_b: str | None = None
) -> str:
    """The name of a measured feature, such as ``exponent_O1`` or ``psi_alpha_F3_P4``."""
    return "_".join(part for part in (measure, band, channel, channel_b) if part)


def measure_label(measure: str, band: str | None = None) -> str:
    """A measure in words. One that came from the user's own table keeps the user's spelling."""
    label = MEASURES[measure].label if measure in MEASURES else measure
    return f"{label}, {band.replace('_', ' ')}" if isinstance(band, str) and band != measure else label


def hertz(edges: Edges) -> str:
    """Edges in words."""
    return f"{edges[0]:g}–{edges[1]:g} Hz"


def kind_label(feature: Any) -> str:
    """The measure and band of a row of ``features``, with the edges of any band that the words name."""
    label = measure_label(feature.measure, feature.band)
    if math.isnan(feature.low_hz):
        return label
    edges = hertz((feature.low_hz, feature.high_hz))
    if feature.family == "ratio":
        return f"{label} ({edges.removesuffix(' Hz')} / {hertz((feature.divisor_low_hz, feature.divisor_high_hz))})"
    return f"{label} ({edges})" if isinstance(feature.band, str) or feature.family == "alpha peak" else label


def split_measure(name: str) -> tuple[str, str]:
    """The measure with which a feature's name starts, and the rest of the name."""
    key = max((key for key in MEASURES if f"{name}_".startswith(f"{key}_")), key=len)
    return key, name[len(key) + 1 :]


def describe_measured(name: str) -> Feature:
    """The inverse of `feature_name`. It claims no frequencies, as a name does not say how a value was measured."""
    key, rest = split_measure(name)
    band = next((band for band in BANDS if f"{rest}_".startswith(f"{band}_")), None)
    channels = [part for part in rest[len(band or "") :].split("_") if part]
    channel, channel_b = [*channels, None, None][:2]
    measure = MEASURES[key]
    label = ", ".join(filter(None, [measure_label(key, band), "–".join(channels)]))
    return Feature(
        name, key, band, channel, channel_b, measure.unit or None, label, measure.family, measure.lower, measure.upper
    )


def with_edges(feature: Feature, measure: Measure) -> Feature:
    """The feature with the frequencies at which ``measure`` has it, in its columns and in its label."""
    unknown = (math.nan, math.nan)
    low, high = measure.bands.get(feature.band or "") or measure.span or unknown
    under, over = measure.divisor or unknown
    edged = feature._replace(low_hz=low, high_hz=high, divisor_low_hz=under, divisor_high_hz=over)
    return edged._replace(label=feature.label.replace(kind_label(feature), kind_label(edged), 1))


def feature_table(features: Iterable[Feature]) -> pd.DataFrame:
    """The ``features`` table."""
    types: dict[str, type] = dict.fromkeys(("lower", "upper", *EDGE_COLUMNS, "low_code", "high_code"), float)
    types |= dict.fromkeys(("two_part", "zero_is_code"), bool)
    return pd.DataFrame(list(features), columns=list(Feature._fields)).astype(types)


QEEG_MEASURES = {
    SPECTRUM: Measure(SPECTRUM, "ln", "narrow band"),
    BAND_POWER: Measure(BAND_POWER, "ln", "band power"),
    RELATIVE_POWER: Measure(RELATIVE_POWER, "logit", "relative"),
    MEAN_FREQUENCY: Measure(MEAN_FREQUENCY, "Hz", "mean frequency", 0),
}


def fit_sphere(points: FloatArray) -> tuple[FloatArray, float]:
    """Centre and radius of the least-squares sphere through ``points``, (n, 3)."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=None)[0]
    return solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))


@cache
def standard_directions() -> dict[str, FloatArray]:
    """Unit vector from the centre of the head to each 10-05 position: x right, y forward, z up through Cz."""
    import mne

    positions = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
    centre, _ = fit_sphere(np.array([positions[name] for name in THIRTY_TWO]))
    up = positions["Cz"] - centre
    up /= np.linalg.norm(up)
    forward = np.cross(up, positions["T8"] - positions["T7"])
    forward /= np.linalg.norm(forward)
    axes = np.array([np.cross(forward, up), forward, up])
    return {name: axes @ (point - centre) / np.linalg.norm(point - centre) for name, point in positions.items()}


def degrees_between(first: FloatArray, second: FloatArray) -> FloatArray:
    """The angle between each pair of unit vectors, (first, second)."""
    return np.degrees(np.arccos(np.clip(first @ second.T, -1, 1)))


def nearest_channels(wanted: Iterable[str], channels: Iterable[str]) -> list[str]:
    """For each of ``wanted`` in turn, the nearest of ``channels`` that is not taken yet, while there is one."""
    places, left, found = standard_directions(), list(channels), []
    for name in list(wanted)[: len(left)]:
        found.append(left.pop(int(np.argmax([places[name] @ places[other] for other in left]))))
    return found


def flatten(directions: FloatArray) -> FloatArray:
    """Azimuthal equidistant view from above, (n, 2): nose up, and radius 1 at the level of Fpz and Oz."""
    rim = np.mean([np.arccos(standard_directions()[name][2]) for name in ("Fpz", "Oz")])
    radius = np.arccos(np.clip(directions[:, 2], -1, 1)) / rim
    angle = np.arctan2(directions[:, 1], directions[:, 0])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def region(channel: str) -> str | None:
    """The lobe under a 10-05 channel."""
    return next((name for name, pattern in _REGIONS if re.match(pattern, channel)), None)


def channel_table(channels: Iterable[str]) -> pd.DataFrame:
    """The ``channels`` table for those of ``channels`` that have a standard position."""
    names = [name for name in dict.fromkeys(channels) if name in standard_directions()]
    flat = flatten(np.array([standard_directions()[name] for name in names])) if names else np.empty((0, 2))
    return pd.DataFrame({"channel": names, "x": flat[:, 0], "y": flat[:, 1], "region": [region(n) for n in names]})
