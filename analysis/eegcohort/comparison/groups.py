"""The group test: groups, visits or conditions compared on every feature, over the head, and in their spectra."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.comparison.design import LEVEL, Contrast
from eegcohort.comparison.pairs import (
    Design,
    PairedDesign,
    across_conditions,
    between_sites,
    design_contrast,
    side_names,
    side_stores,
)
from eegcohort.comparison.sentences import (
    TWO_PART_METHOD,
    cluster_method,
    cluster_sentence,
    comparison_finding,
    comparison_method,
    gain_sentence,
    poor_fit_notes,
    value_notes,
)
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import FITTED_FAMILIES, measure_label
from eegcohort.core.conditions import spoken
from eegcohort.core.errors import SettingsError, StoreError
from eegcohort.core.families import family_codes
from eegcohort.core.notes import is_warning, some
from eegcohort.quality.confounds import by_confounders, judged_tests
from eegcohort.selection import CohortFilter, parse_filter
from eegcohort.stats.blocks import ratio
from eegcohort.stats.comparison import (
    PRESENCE,
    SHARE,
    SIZE,
    WHOLE,
    change_regression,
    compare_changes,
    compare_groups,
    compare_pairs,
    compare_shares,
    group_regression,
    paired_regression,
    part_labels,
    with_parts,
)
from eegcohort.stats.curves import adjusted_curves, mean_curves
from eegcohort.stats.multiplicity import EXTREME_Z, ChannelSet, by_family, cluster_test, neighbours
from eegcohort.stats.regression import Regression
from eegcohort.store.outputs import csv_kind, write_table
from eegcohort.store.queries import (
    PREFIX,
    PartReader,
    Value,
    recordings_with_verdicts,
    spectra,
    tile_blocks,
    value_matrices,
    warnings_on,
)
from eegcohort.store.reader import Store

_COLUMNS = ["feature", "difference", "low", "high", "p", "q", "unit", "g", "n_a", "n_b", "scale", "family", "label"]
TABLE_FILE = csv_kind("a comparison", _COLUMNS)
_ROW = ["feature", "part"]
_THREADS = min(os.cpu_count() or 1, 4)
# A block under way holds a dozen copies of its values, so all of a server's visitors share these places.
_under_way = threading.BoundedSemaphore(_THREADS)
_FEWEST_CHANNELS = 2


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each feature, the clearest first: ``feature``; ``difference``, A minus B, with its 95% interval
        ``low`` to ``high``; ``p``; ``q``; the difference's ``unit``; Hedges' ``g``; the people with a value, ``n_a``
        and ``n_b``; the ``scale`` of the test; and the feature's ``family`` and ``label``. Its ``part`` is "whole",
        unless 0 means that there is no value, as for "no peak". Such a feature has two rows: "size", among the people
        who have a value, and "presence", the difference in the share who have one. ``confounded_by`` names what is
        uneven in the acquisition and can reach the feature. The test is then adjusted for it, or where that cannot be
        done, there is no p or q. ``q_unadjusted`` is the q that ignores the acquisition.
    finding : str
        The result in a sentence.
    notes : list of str
        What limits it. A warning can change the conclusion, and comes first.
    method : str
        What was done, for a paper.
    in_z : bool
        Whether differences are in z.
    contrast, design
        What was asked, and who was compared.
    features : pandas.DataFrame
        The features that were tested, `with_parts` and `with_kinds`.
    condition : str
        The condition of the recordings, in words.
    clusters : pandas.DataFrame or None
        The `channel_clusters`, if asked for. The table then has each feature's ``cluster`` and ``cluster_p``.
    """

    table: pd.DataFrame
    finding: str
    notes: list[str]
    method: str
    in_z: bool
    contrast: Contrast
    design: Design
    features: pd.DataFrame
    condition: str
    clusters: pd.DataFrame | None = None

    @property
    def people(self) -> pd.DataFrame:
        """The recording of each person compared, with ``in_a``."""
        return self.design.people

    @property
    def cache_key(self) -> tuple[str, int, bool]:
        """What tells it from the other comparisons of one store."""
        return self.contrast.key, len(self.features), self.clusters is None

    @cached_property
    def described(self) -> pd.DataFrame:
        """``table``, with the other columns of ``features``."""
        others = self.features.set_index(_ROW).drop(columns=self.table.columns, errors="ignore")
        return self.table.join(others, on=_ROW)

    def direction(self, with_filters: bool = False) -> str:
        """What is subtracted from what. A group that has no name of its own is given by its filter."""
        contrast = self.contrast
        a, b = (side.written if side else "" for side in (contrast.a, contrast.b))
        groups = f"({a or 'everyone else'}) minus ({b or 'everyone else'})"
        groups = groups if with_filters or contrast.names == Contrast.names else "{} minus {}".format(*contrast.names)
        if contrast.within is None:
            return groups
        change = "{} minus {}".format(*side_names(contrast.within))
        return f"{change}, in {groups}" if contrast.b else f"{change}, in ({a})" if a and with_filters else change

    def to_csv(self, path: str | Path) -> None:
        """Write the table with its ``contrast`` and ``condition``, safe to open in a spreadsheet.

        Only an earlier comparison is ever replaced.
        """
        rows = self.table.assign(contrast=self.direction(with_filters=True), condition=self.condition)
        write_table(rows, Path(path), TABLE_FILE)


def compare(
    store: Store,
    a: str | CohortFilter = "",
    b: str | CohortFilter = "",
    features: Sequence[str] | None = None,
    *,
    within: Sequence[str | int] | None = None,
    adjust: str | Sequence[str] = (),
    clusters: bool = False,
) -> Comparison:
    """Compare two groups on every feature, by regression on group, site, age and sex; or people with themselves.

    Parameters
    ----------
    store : Store
        An open store.
    a, b : str or CohortFilter
        Filters written as in links, such as ``"group=patient&age=20-60"``. An empty one means everyone else.
    features : sequence of str, optional
        The features to test and to correct over. All by default.
    within : pair of str, optional
        Two visits, by label or number, or two conditions. The first minus the second is tested in the people of
        ``a``, or in everyone. With ``b`` too, that change is compared between the groups.
    adjust : sequence of str
        The lab's own variables to adjust for.
    clusters : bool
        Add a cluster permutation test over channels.

    Returns
    -------
    Comparison

    Raises
    ------
    SettingsError
        If a filter, visit, variable or feature does not apply to the store, or a group has fewer than three people.
    StoreError
        If the store holds no people, or lacks a condition.
    """
    recordings = recordings_with_verdicts(store)
    if recordings.empty:
        raise StoreError(f"{store.path} holds no people to compare. Use the store that it was made from.")
    first, second = (parse_filter(side, recordings, store) if isinstance(side, str) else side for side in (a, b))
    if first == second == CohortFilter() and within is None:
        raise SettingsError(
            'Say what to compare: a group, as in --a "group=patient", or --within two visits or conditions.'
        )
    if within is not None and (isinstance(within, str) or len(within) != 2):
        raise SettingsError(f'within needs two visits or two conditions, such as ("post", "pre"), not {within!r}.')
    sides = None if within is None else (str(within[0]), str(within[1]))
    paired = sides is not None and second == CohortFilter()
    contrast = Contrast(first, None if paired else second, sides, _variables(recordings, adjust))
    result = run_contrast(store, recordings, contrast, features)
    return with_clusters(store, result) if clusters else result


def run_contrast(
    store: Store, recordings: pd.DataFrame, contrast: Contrast, features: Sequence[str] | None = None
) -> Comparison:
    """`compare`, for the store's `recordings_with_verdicts`."""
    design = design_contrast(store, recordings, contrast)
    chosen = tested_features(store, side_stores(store, contrast.within) if contrast.within else (), features)

    def test(parts: pd.DataFrame, *columns: FloatArray) -> pd.DataFrame:
        return feature_tests(store, contrast, design.including(*columns), parts)

    table = chosen.join(judged_tests(chosen, design.confounders, test))
    in_z = store.stage("norms").done and not contrast.within
    if in_z:
        table["unit"] = np.select([table["in_z"], table["part"] == PRESENCE], ["z", SHARE], "SD")
    if design.confounded_with:
        table[["low", "high", "p", "p_unadjusted"]] = np.nan
    table["q"], table["q_unadjusted"] = (by_family(table[p], table["family"].fillna("")) for p in ("p", "p_unadjusted"))
    table = table.sort_values(["q", "p"], kind="stable", ignore_index=True)
    poor = _poorly_fitted(store, design.people["recording_id"], chosen)
    chosen = chosen.assign(poor_fit=poor)
    notes = [*design.notes, *value_notes(store, table, contrast, design), *poor_fit_notes(table, chosen[poor])]
    of_build = warnings_on(store, table.loc[table["q"] < 0.05, "feature"])
    notes += [note.after("The build warns of some of the features that differ.") for note in of_build]
    notes.sort(key=lambda note: not is_warning(note))
    finding, method = comparison_finding(table, contrast, design), comparison_method(contrast, design, in_z)
    finding = " ".join(filter(None, [finding, gain_sentence(_power_ratios(store, contrast, design, table))]))
    if (table["part"] == PRESENCE).any():
        method += f" {TWO_PART_METHOD}"
    condition = "eyes closed and eyes open" if across_conditions(contrast.within) else spoken(store.condition)
    table = table[[*_COLUMNS, "part", "confounded_by", "q_unadjusted"]]
    return Comparison(table, finding, notes, method, in_z, contrast, design, chosen, condition)


def _poorly_fitted(store: Store, recording_ids: pd.Series, features: pd.DataFrame) -> pd.Series:
    """The features of spectral fits that are poor in over a quarter of these recordings."""
    of_fits = features["family"].isin(FITTED_FAMILIES)
    if not of_fits.any():
        return of_fits
    fits = store.table("spectral_fits", ["channel", "poor"], recording_id=recording_ids)
    shares = fits["poor"].astype(float).groupby(fits["channel"]).mean()
    return of_fits & (features["channel"].map(shares).astype(float).fillna(shares.mean()) > 0.25)


def _power_ratios(store: Store, contrast: Contrast, design: Design, table: pd.DataFrame) -> pd.Series:
    """By band, the first side's absolute power over the second's in dB, where much of that power differs."""
    powers = table[(table["measure"] == "power") & table["summary"].isna() & (table["part"] != PRESENCE)]
    if (contrast.within and contrast.b) or not (powers["q"] < LEVEL).sum() > powers["q"].count() / 10:
        return pd.Series(dtype=float)
    if contrast.within:
        sides = _pair_reader(store, contrast, design, powers)(slice(None))
    else:
        values, in_a = (
            PartReader(store, design.people["recording_id"], powers).read("raw"),
            design.people["in_a"].to_numpy(bool),
        )
        sides = values[in_a], values[~in_a]
    first, second = (pd.DataFrame(np.log10(np.where(side > 0, side, np.nan))).mean().to_numpy() for side in sides)
    standing = powers["confounded_by"].isna().to_numpy()
    return pd.Series(10 * (first - second)[standing], powers["band"][standing]).dropna()


def with_clusters(store: Store, result: Comparison) -> Comparison:
    """``result`` with a cluster permutation test over the channels of each measure."""
    found = channel_clusters(store, result.contrast, result.design, result.features)
    members = found.assign(cluster=found.index + 1).explode("features").set_index(["features", "of_presence"])
    rows = pd.MultiIndex.from_arrays([result.table["feature"], result.table["part"] == PRESENCE])
    columns = {"cluster": members["cluster"].astype("Int64"), "cluster_p": members["p"]}
    return replace(
        result,
        table=result.table.assign(**{name: values.reindex(rows).array for name, values in columns.items()}),
        finding=f"{result.finding} {cluster_sentence(found)}",
        method=f"{result.method} {cluster_method(result.design)}",
        clusters=found,
    )


def tested_features(store: Store, sides: Sequence[Store], names: Sequence[str] | None) -> pd.DataFrame:
    """The features named, or all, that each of ``sides`` has too: `with_parts` and `with_kinds`."""
    chosen = store.table("features")
    for side in sides:
        theirs = side.table("features", ["feature", "two_part"])
        chosen = chosen[chosen["feature"].isin(theirs["feature"])]
        chosen = chosen.assign(
            two_part=chosen["two_part"] | chosen["feature"].isin(theirs.query("two_part")["feature"])
        )
    if names is not None:
        if unknown := sorted(set(names) - set(chosen["feature"].tolist())):
            raise SettingsError(f"{store.path.name} has no feature {some(unknown)}. It has {some(chosen['feature'])}.")
        chosen = chosen[chosen["feature"].astype(object).isin(names)]
    if chosen.empty:
        raise SettingsError("There is no feature to compare. Name at least one.")
    return with_kinds(with_parts(chosen), store.table("channels"))


def _variables(recordings: pd.DataFrame, adjust: str | Sequence[str]) -> tuple[str, ...]:
    """The columns of the variables named. Site, age and sex are adjusted for without being asked."""
    known = [column.removeprefix(PREFIX) for column in recordings if column.startswith(PREFIX)]
    names = [
        name if name in known else name.removeprefix(PREFIX)
        for name in ([adjust] if isinstance(adjust, str) else adjust)
    ]
    if unknown := [name for name in names if name not in (*known, "site", "age", "sex")]:
        remedy = f"The store's variables are: {some(known, 20)}." if known else "The store holds no variables."
        raise SettingsError(f"There is no variable {some(unknown)} to adjust for. {remedy}")
    return tuple(PREFIX + name for name in dict.fromkeys(names) if name in known)


def feature_tests(store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame) -> pd.DataFrame:
    """A row of `compare_groups` for each of ``parts``, indexed as they are. Several blocks are under way at once."""

    def in_turn(test: Callable[[slice], pd.DataFrame], block: slice) -> pd.DataFrame:
        with _under_way:
            return test(block)

    tables = []
    with ThreadPoolExecutor(_THREADS) as threads:
        for of_presence, own in parts.groupby(parts["part"] == PRESENCE):
            test = (_presence_test if of_presence else _size_test)(store, contrast, design, own)
            blocks = tile_blocks(len(design.people), len(own))
            tables.append(pd.concat(threads.map(partial(in_turn, test), blocks)).set_axis(own.index))
    return pd.concat(tables).loc[parts.index]


def feature_regression(store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame) -> Regression:
    """The model behind `feature_tests`, for few enough ``parts`` to hold at once."""
    models, order = [], []
    for of_presence, at in parts.groupby(parts["part"] == PRESENCE).indices.items():
        own = parts.iloc[at]
        order.append(at)
        if of_presence:
            models.append(_presence_model(store, contrast, design, own)(slice(None)))
        elif isinstance(design, PairedDesign):
            models.append(
                paired_regression(*_pair_reader(store, contrast, design, own)(slice(None)), design.covariates)
            )
        elif contrast.within:
            models.append(change_regression(*_pair_reader(store, contrast, design, own)(slice(None)), design.layout))
        else:
            raw = PartReader(store, design.people["recording_id"], own).read("raw")
            models.append(group_regression(raw, design.layout))
    if len(models) == 1:
        return models[0]
    back = np.argsort(np.concatenate(order))
    values, tied = np.hstack([model.values for model in models]), np.concatenate([model.tied for model in models])
    return models[0]._replace(values=values[:, back], tied=tied[back])


def _size_test(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], pd.DataFrame]:
    if isinstance(design, PairedDesign):
        read_pair = _pair_reader(store, contrast, design, parts)
        return lambda block: compare_pairs(*read_pair(block), design.covariates, family_codes(design.people))
    layout, ids = design.layout, design.people["recording_id"]
    if contrast.within:
        read_pair = _pair_reader(store, contrast, design, parts)
        return lambda block: compare_changes(*read_pair(block), layout)
    value: Value = "harmonized" if between_sites(contrast, design) else "raw"
    shared = _site_term_variance(store, design.people) if value == "harmonized" else 0
    size = store.table("reference_counts", grouping="site")["n"].sum() or np.inf
    everyone, has_z = PartReader(store, ids, parts), store.stage("norms").done
    sample = PartReader(store, ids.iloc[layout.sample], parts)
    return lambda block: compare_groups(
        everyone.read(value, block), layout, sample.read("z", block) if has_z else None, size, shared
    )


def _presence_test(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], pd.DataFrame]:
    model = _presence_model(store, contrast, design, parts)
    return lambda block: compare_shares(*model(block)[:4], family_codes(design.people))


def _presence_model(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], Regression]:
    """Whether each person has a value, or the change in that, against the terms that sizes are tested on."""
    people = len(design.people)
    if isinstance(design, PairedDesign):
        term, strata = np.ones(people), np.zeros(people, int)
        covariates = np.zeros((people, 1)) if design.covariates is None else design.covariates
    else:
        term, strata, covariates = design.in_a.astype(float), design.in_a.astype(int), design.layout.covariates
    read_pair = _pair_reader(store, contrast, design, parts) if contrast.within else None
    everyone = PartReader(store, design.people["recording_id"], parts)

    def model(block: slice) -> Regression:
        values = np.subtract(*read_pair(block)) if read_pair else everyone.read("raw", block)
        return Regression(values, term, covariates, strata, np.ones(values.shape[1], bool))

    return model


def _pair_reader(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], tuple[FloatArray, FloatArray]]:
    """Raw values: each condition has harmonization and norms of its own, which would remove their difference."""
    assert contrast.within
    first, second = (
        PartReader(side, design.people[column], parts)
        for side, column in zip(side_stores(store, contrast.within), ("first_id", "second_id"), strict=True)
    )
    return lambda block: (first.read("raw", block), second.read("raw", block))


def _site_term_variance(store: Store, people: pd.DataFrame) -> float:
    """What the terms of the groups' sites add to the variance of their difference, over the residual variance."""
    adjusted = people[people["site_adjustment"].isin(["fitted", "calibrated"])]
    fitted = store.table("reference_counts", grouping="site").groupby("level")["n"].sum()
    own = store.table("recordings", ["site", "subject_id"], in_reference=True, status="included")
    sizes = fitted.combine_first(own.groupby("site")["subject_id"].nunique())
    sizes_of_groups = adjusted["in_a"].map(people["in_a"].value_counts())
    shares = ((2 * adjusted["in_a"] - 1) / sizes_of_groups).groupby(adjusted["site"]).sum()
    return float((shares**2 / sizes).sum())


def with_kinds(features: pd.DataFrame, channels: pd.DataFrame) -> pd.DataFrame:
    """Rows of `with_parts` with each one's ``kind``, which is its measure, band and part, and that kind's ``title``.

    ``mapped`` marks those that form a topomap, and ``connection`` those that join two channels.
    """
    measures, bands = features["measure"].astype("str").fillna(features["feature"]), features["band"].astype("str")
    kind = (measures + "_" + bands).fillna(measures)
    titles = [measure_label(*parts) for parts in zip(measures.tolist(), bands.tolist(), strict=True)]
    # A measure's sizes share a map, whether or not each of its channels has zeros.
    of_presence = features["part"] == PRESENCE
    sized = (features["part"] == SIZE).groupby(kind).transform("any")
    titles = part_labels(titles, np.select([of_presence, sized], [PRESENCE, SIZE], WHOLE))
    kind = kind.mask(of_presence, kind + f".{PRESENCE}")
    single, placed = features["channel_b"].isna(), channels.dropna(subset=["x", "y"])["channel"]
    mapped = single & features["channel"].isin(placed)
    mapped &= ~(mapped & pd.concat([kind, features["channel"]], axis=1).duplicated())
    mapped &= mapped.groupby(kind).transform("sum") >= _FEWEST_CHANNELS
    return features.assign(kind=kind, title=titles, mapped=mapped, connection=~single)


def clusters_refusal(contrast: Contrast, design: Design, features: pd.DataFrame) -> str | None:
    """Why there can be no cluster test. ``features`` are `with_kinds`."""
    if not features["mapped"].any():
        return "no measure has values at several channels with known positions"
    if design.confounded_with:
        return f"the design is confounded with {design.confounded_with[0]}"
    hopeless = [own.reach.among(features) for own in design.confounders if not own.separable]
    if hopeless and np.any(hopeless, axis=0)[features["mapped"]].all():
        return "the acquisition could explain a difference in every measure"
    if family_codes(design.people) is not None:
        return "some of these people are related"
    if between_sites(contrast, design):
        return "the groups are sites, whose people share the error of harmonization"
    return None


def channel_clusters(store: Store, contrast: Contrast, design: Design, features: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster, the clearest first: its ``title``, ``features``, ``channels``, ``mass`` and p values.

    ``of_presence`` marks a cluster of whether there is a value.
    ``p_map`` is corrected for the channels of one measure, and ``p`` for all measures too.
    """
    if reason := clusters_refusal(contrast, design, features):
        raise SettingsError(f"There can be no cluster test, as {reason}. Compare without clusters.")
    mapped, further = features[features["mapped"]], dict[str, FloatArray]()
    for own, reaching in by_confounders(mapped, design.confounders):
        if all(each.separable for each in reaching):
            further |= dict.fromkeys(own["kind"], np.column_stack([each.columns for each in reaching]))
        else:
            mapped = mapped.drop(own.index)
    mapped = mapped.reset_index(drop=True)
    places = store.table("channels").set_index("channel").loc[mapped["channel"], ["x", "y"]].to_numpy(float)
    maps = [
        ChannelSet(rows, neighbours(places[rows]), further.get(kind))
        for kind, rows in mapped.groupby("kind").indices.items()
    ]
    found = cluster_test(feature_regression(store, contrast, design, mapped), maps)
    found = found.iloc[np.argsort(-found["mass"].abs().to_numpy(), kind="stable")].reset_index(drop=True)
    members = {
        name: [mapped[column].iloc[rows].tolist() for rows in found["columns"]]
        for name, column in (("features", "feature"), ("channels", "channel"))
    }
    first = mapped.iloc[[rows[0] for rows in found["columns"]]].reset_index(drop=True)
    table = pd.DataFrame({"title": first["title"], **members}).join(found[["mass", "p_map", "p"]])
    return table.assign(of_presence=first["part"] == PRESENCE)


def shares_beyond(store: Store, recording_ids: list[str], features: list[str]) -> pd.DataFrame:
    """By feature, the share of these recordings ``above`` the 97.5th centile, and ``below`` the 2.5th."""
    z = value_matrices(store, recording_ids, features, ["z"])["z"]
    judged = (~np.isnan(z)).sum(axis=0)
    counts = {"above": (z > EXTREME_Z).sum(axis=0), "below": (z < -EXTREME_Z).sum(axis=0)}
    return pd.DataFrame({side: ratio(beyond, judged) for side, beyond in counts.items()}, features)


def compared_spectra(
    store: Store, contrast: Contrast, design: Design, channels: Sequence[str] | None = None
) -> pd.DataFrame:
    """Rows of `mean_curves` of log10 power, for each group, visit or condition; or each group's change in it.

    Groups are adjusted as in the test, lest a difference in age or site be taken for theirs.
    """

    def read(source: Store, column: str) -> pd.DataFrame:
        ids = design.people[column].tolist()
        return spectra(source, ids, channels).reindex(ids).reset_index(drop=True).astype(float)

    if not contrast.within:
        assert not isinstance(design, PairedDesign)
        return adjusted_curves(read(store, "recording_id"), design.layout, contrast.names)
    stores = side_stores(store, contrast.within)
    first, second = read(stores[0], "first_id"), read(stores[1], "second_id")
    change = first - second
    if not isinstance(design, PairedDesign):
        return adjusted_curves(change, design.layout, contrast.names)
    sides = [side.where(change.notna())[change.notna().any(axis=1)] for side in (first, second)]
    names = pd.Series(side_names(contrast.within)).repeat(len(sides[0])).reset_index(drop=True)
    return mean_curves(pd.concat(sides, ignore_index=True), names)
