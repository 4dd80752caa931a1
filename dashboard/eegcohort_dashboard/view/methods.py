"""The methods in words, from the settings that the build used and the stages that ran."""

from collections.abc import Callable, Iterable, Iterator

import pandas as pd

from eegcohort.core.acquisition import ONE_BATCH
from eegcohort.core.catalog import EPOCH_BANDS, FIT_RANGE, GRAPHS, MEASURES, hertz, of_family
from eegcohort.core.conditions import spoken
from eegcohort.core.notes import count, listed, some
from eegcohort.core.study_design import chosen_groups
from eegcohort.norms.queries import published_name
from eegcohort.settings.analysis import VALIDATION_CONTROLS
from eegcohort.store.reader import Store


def methods(store: Store) -> str:
    """What was done to the data, in the past tense of a paper."""
    sentences = [*_cohort(store), *_measuring(store)]
    sentences += filter(None, (stage_method(store, stage) for stage in _STAGES))
    if skipped := [stage.replace("_", " ") for stage in _STAGES if not store.stage(stage).done]:
        sentences.append(f"Not run: {listed(skipped)}.")
    return " ".join(sentences)


def stage_method(store: Store, stage: str) -> str:
    """What one stage did, for the paragraph and for its own page alike; empty if it did not run."""
    return " ".join(_STAGES[stage](store)) if store.stage(stage).done else ""


def _cohort(store: Store) -> Iterator[str]:
    recordings = store.table("recordings", ["subject_id", "site", "status", "subject_group"])
    included = recordings[recordings["status"] == "included"]
    data = "Simulated data" if store.info["simulated"] == "true" else "Data"
    yield f"{data} were processed with eegcohort {store.info['version']} (random seed {store.settings.seed})."
    if not recordings.empty:
        yield (
            f"The analysis included {len(included):,} of {count(len(recordings), 'recording')}, from "
            f"{count(included['subject_id'].nunique(), 'person', 'people')} at "
            f"{count(included['site'].nunique(dropna=False), 'site')}."
        )
    if other := store.sibling:
        yield (
            f"These were recorded with {spoken(store.condition)}; recordings with {spoken(other.condition)} were "
            "processed and modelled separately."
        )
    if store.sibling and len(store.table("features", ["feature"], measure="alpha_reactivity")):
        yield "Alpha reactivity was a visit's alpha power with eyes closed over that with eyes open, in decibels."
    if store.info["kind"] == "scored":
        if not published_name(store):
            yield "They were scored against saved norms and models, fitted to a separate reference as follows."
    elif groups := chosen_groups(recordings, store.settings.cohort.reference_groups):
        named = listed([f"“{group}”" for group in groups], "or")
        yield f"The reference was one recording of each person in the group {named}."
    if store.info["anonymous"] == "true":
        yield "In this anonymous copy, IDs are random and ages over 89 are given as 90."


def _measuring(store: Store) -> Iterator[str]:
    if not store.stage("recordings").done:
        if store.info["kind"] != "norms":
            features = len(store.table("features", ["feature"]))
            yield f"A table supplied {count(features, 'ready-made feature')}."
        return
    steps = set(store.table("quality", ["step"], metric="palosi")["step"])
    if "filtered" in steps:
        yield from _preprocessing(store, with_ica="ica" in steps)
    measured = store.table("features").dropna(subset="low_hz").drop_duplicates(["measure", "band"])
    measured = measured[measured["measure"].isin(MEASURES)]
    yield from _features(store, set(measured["measure"]), "filtered" in steps)
    yield from _bands(measured)
    if not published_name(store):
        yield from _derived(store)


def _preprocessing(store: Store, with_ica: bool) -> Iterator[str]:
    chosen = store.settings.cleaning
    line = "the detected line frequency" if chosen.mains == "auto" else f"{chosen.mains} Hz"
    ransac = " and, in dense montages, by RANSAC" if chosen.ransac else ""
    yield (
        f"Signals ({store.settings.cohort.condition}) were band-passed from {chosen.highpass:g} to "
        f"{chosen.lowpass:g} Hz and notched at {line}. Bad channels were found by their amplitude, noise and "
        f"correlation{ransac}."
    )
    if with_ica:
        yield (
            "Independent components that ICLabel rated as artifact with a probability above "
            f"{chosen.artifact_probability:g} were removed."
        )
    else:
        yield "No independent components were removed."
    layouts = store.table("layouts")["layout"]
    if layouts.empty or layouts.isna().any():
        yield f"The signals were re-referenced to infinity (REST) on a montage of {chosen.montage} channels."
    for layout in layouts.dropna():
        yield f"Recordings with only {', '.join(layout.split())} were re-referenced to the average of these."
    yield f"Time with blinks or artifacts beyond {chosen.reject_microvolts:g} µV was dropped."
    if (acquired := store.table("acquisition", ["line_db", "interpolated"])).empty:
        return
    if chosen.remove_interference and (lines := (acquired["line_db"] > 0).sum()):
        yield f"Steady lines of interference, found in {count(lines, 'recording')}, were removed by spatial filtering."
    span = "all" if chosen.max_seconds == "all" else f"the first {chosen.max_seconds:g} s"
    interpolated = ", and none from an interpolated channel" if acquired["interpolated"].any() else ""
    yield f"Features were taken from {span} of the clean signal{interpolated}."


def _features(store: Store, measures: set[str], from_signals: bool) -> Iterator[str]:
    settings = store.settings
    if "exponent" in measures:
        spectral = settings.spectral
        peaks = "any number of peaks" if spectral.max_peaks == "all" else f"up to {count(spectral.max_peaks, 'peak')}"
        yield (
            f"Each channel's spectrum ({hertz(spectral.fit_range or FIT_RANGE)}) was split into an aperiodic part "
            f"{'with' if spectral.knee else 'without'} a knee and {peaks}"
            f"; the alpha peak was sought from {spectral.alpha_range[0]:g} to {spectral.alpha_range[1]:g} Hz."
        )
    if not from_signals:
        return
    if metrics := [metric for metric in settings.connectivity.metrics if metric in measures]:
        yield (
            f"Connectivity ({_names(metrics)}) was averaged over up to "
            f"{count(settings.connectivity.windows, 'window')} of {settings.connectivity.seconds:g} s."
        )
    if nonlinear := [measure for measure in of_family("nonlinear") if measure in measures]:
        yield (
            f"Band power and the nonlinear measures ({_names(nonlinear)}) were medians over up to "
            f"{count(settings.single_channel.segments, 'segment')} of 20.48 s."
        )


def _bands(measured: pd.DataFrame) -> Iterator[str]:
    """The edges of every band, since one name means other frequencies in another measure."""
    sharing: dict[str, list[str]] = {}
    for measure, rows in measured[measured["summary"].isna()].dropna(subset="band").groupby("measure", sort=False):
        edges = [f"{row.band.replace('_', ' ')} {hertz((row.low_hz, row.high_hz))}" for row in rows.itertuples()]
        sharing.setdefault(listed(edges), []).append(measure)
    for bands, measures in sharing.items():
        ratios = " and the power ratios" if "relative_power" in measures else ""
        yield f"For {listed(_names([each]) for each in measures)}{ratios}, the bands were {bands}."


def _derived(store: Store) -> Iterator[str]:
    settings, features = store.settings, store.table("features", ["measure", "summary"])
    kinds = set(features["summary"])
    if settings.bands.anchored and "custom_power" in set(features["measure"]):
        bands = [f"{name} {low:+g} to {high:+g} Hz" for name, (low, high) in settings.bands.anchored.items()]
        yield f"Bands were also set from each recording's posterior alpha peak: {listed(bands).replace('_', ' ')}."
    if "custom_relative_power" in set(features["measure"]):
        yield f"Custom relative power was a share of the power at {hertz(settings.bands.total)}."
    if "mean" in kinds:
        own = [f"{name.replace('_', ' ')}: {', '.join(names)}" for name, names in settings.summaries.regions.items()]
        regions = f" and in the study's own regions ({'; '.join(own)})" if own else ""
        yield f"Channels' values were averaged over the whole head and each lobe{regions}."
    if "asymmetry" in kinds:
        yield "Asymmetry was ln(right) − ln(left) band power at homologous electrodes."
    if "graph" in kinds:
        graphs = listed(GRAPHS[name].label.lower() for name in settings.connectivity.graph)
        yield f"Graph measures ({graphs}) were taken on the weighted networks, without a threshold."


def _names(measures: Iterable[str]) -> str:
    labels = [MEASURES[measure].label for measure in measures]
    return ", ".join(label if label.startswith(("Higuchi", "Lempel")) else label.lower() for label in labels)


def _quality(store: Store) -> Iterator[str]:
    chosen, verdicts = store.settings.quality, store.table("verdicts", ["verdict", "palosi", "outlier"])
    rules = []
    if chosen.exclude_verdicts and verdicts["verdict"].notna().any():
        rules.append(f"an amplitude verdict of {listed(chosen.exclude_verdicts, 'or')}")
    if chosen.max_palosi != 1 and verdicts["palosi"].notna().any():
        limit = chosen.max_palosi or "0.7 that neither a dominant rhythm nor a sparse layout explained"
        rules.append(f"a parallel log spectra index (PaLOSi) above {limit}")
    if chosen.exclude_outliers and verdicts["outlier"].notna().any():
        rules.append(f"a spectrum beyond the {chosen.outlier_quantile:g} quantile of robust distance")
    yield (f"The rules for exclusion were {listed(rules, 'or')}." if rules else "No quality rule applied.")
    if len(batches := store.table("acquisition", ["batch"])["batch"].dropna().unique()) > 1:
        yield (
            f"Batches were found from the spectra, rates and caps ({some(batches[batches != ONE_BATCH])}). One with "
            f"{store.settings.harmonization.min_site_people} reference people was harmonized as a site; in another, "
            "the features that its filters affected got no z."
        )
    if decisions := len(store.table("review_decisions", ["decision"])):
        yield f"For {count(decisions, 'recording')}, a reviewer's decision took the place of the rules."


def _harmonization(store: Store) -> Iterator[str]:
    # The table lists the covariates that the fit could use, which may be fewer than the settings ask for.
    found = store.table("site_confounding")
    age = "age (as a spline of log age)" if store.settings.harmonization.age == "spline" else "age (as a straight line)"
    protected = [age if name == "age" else name for name in found.loc[found["separable"].fillna(False), "covariate"]]
    method = "robust ComBat" if store.settings.harmonization.method == "robust" else "ComBat"
    yield f"Site effects were removed by {method}, protecting {listed(protected) or 'no covariate'}."
    if store.settings.harmonization.covariance:
        yield "The sites' covariances were aligned too."


def _norms(store: Store) -> Iterator[str]:
    if published_name(store):
        yield from published_methods(store)
        return
    fits = store.table("norm_fits", ["distribution", "sex_term", "age_free"], reason=None)
    families = [f"{name} for {n:,}" for name, n in fits["distribution"].value_counts().items()]
    terms = ["age"] * (not fits["age_free"].fillna(False).all()) + ["sex"] * bool(fits["sex_term"].any())
    yield (
        f"Centiles{(' by ' if terms else '')}{listed(terms)} came from a GAMLSS for each of "
        f"{count(len(fits), 'feature')} ({', '.join(families)}), and their calibration was checked on held-out folds."
    )


def _brain_age(store: Store) -> Iterator[str]:
    for design in store.table("brain_age_design").itertuples():
        reduced = f", reduced to {design.components} principal components" if pd.notna(design.components) else ""
        terms = ", with site terms learned inside the training folds" if design.site_terms_removed else ""
        validations = set(store.table("model_scores", ["validation"], target="age")["validation"])
        site_out, calibrated = "site_out" in validations, "site_calibrated" in validations
        yield (
            f"Brain age was predicted from {count(design.n_inputs, 'input')}{reduced}{terms}, and scored in "
            f"{design.n_people:,} people by {design.folds}-fold cross-validation"
            f"{(' and by holding out sites' if site_out else '')}"
            f"{(f', as they were and calibrated on {VALIDATION_CONTROLS} of their own people' if calibrated else '')}."
        )


def _attention(store: Store) -> Iterator[str]:
    targets = store.table("attention_targets", reason=None)
    if targets.empty:
        return
    yield (
        f"Scores ({', '.join(targets['target'])}) were predicted by elastic net and support vector regression, with "
        f"stability selection and tuning inside each training fold of {_span(targets['repeats'])} × 5-fold "
        f"cross-validation, and tested against {_span(targets['permutations'])} permutations."
    )
    if targets["added_r2"].notna().any():
        yield (
            "Predictions were calibrated on the tuning folds. What EEG adds to age, sex and site was tested by "
            "permuting the score's residuals among people alike in those (after Freedman and Lane)."
        )
    if store.settings.attention.published:
        yield "Figures labelled as the published protocol select features on everyone first, and are optimistic."


def _span(counts: pd.Series) -> str:
    return "–".join(dict.fromkeys(f"{int(n):,}" for n in (counts.min(), counts.max())))


def _stability(store: Store) -> Iterator[str]:
    yield (
        "Reliability over visits was the intraclass correlation for absolute agreement, ICC(A,1), and a visit was "
        f"flagged outside the {100 * store.settings.stability.level:g}% prediction interval of the person's "
        "other visits."
    )


def _phenotypes(store: Store) -> Iterator[str]:
    yield (
        "Phenotypes were found by complete linkage of the Bhattacharyya distances between people's distributions of "
        f"band power over 1 s epochs ({listed(f'{band} {hertz(edges)}' for band, edges in EPOCH_BANDS.items())})."
    )
    if len(store.table("phenotype_fits", basis="adjusted")):
        yield "This was repeated on log power less each recording's overall level and a regression on site and age."


_STAGES: dict[str, Callable[[Store], Iterator[str]]] = {
    "quality": _quality,
    "harmonization": _harmonization,
    "norms": _norms,
    "brain_age": _brain_age,
    "attention": _attention,
    "stability": _stability,
    "phenotypes": _phenotypes,
}


def published_methods(store: Store) -> Iterator[str]:
    """The sentences of the methods paragraph; none unless the store was scored against published norms."""
    for norms in store.table("published_norms").itertuples():
        yield f"People aged {norms.age_low:g} to {norms.age_high:g} were scored against {norms.name}."
        yield norms.description
        if sites := calibrated_sites(store):
            yield (
                f"The z were calibrated on local controls at {sites}, by each feature's mean and SD among them and "
                "Student's t, with each control held out of their own calibration."
            )
        if len(store.table("recordings", ["site"], site_adjustment="unadjusted")):
            yield "Other sites were not adjusted." if sites else "The site was not adjusted."


def calibrated_sites(store: Store) -> str:
    """The calibrated sites with their numbers of controls, in words; empty if there is none."""
    fits = store.table("published_fit", ["site", "n"], step="after", family=None)
    return listed(f"{site} ({n:,} controls)" for site, n in fits.to_numpy())
