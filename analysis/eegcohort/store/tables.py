"""How a table is declared, and the tables of the cohort, the build and each recording."""

from dataclasses import dataclass
from typing import Literal

TEXT, REAL, INT, BOOL, DATE = "VARCHAR", "DOUBLE", "INTEGER", "BOOLEAN", "DATE"
REALS, TEXTS = "FLOAT[]", "VARCHAR[]"

Reach = Literal["norms", "anonymous", "private"]


@dataclass(frozen=True)
class Column:
    """A column's SQL type and its entry in the data dictionary. An anonymous copy blanks a ``private`` one."""

    type: str
    meaning: str
    private: bool = False
    age: Literal["age"] | None = None  # marks a person's age, which a report top-codes for those it leaves unnamed


class Table:
    """A table of the store. Every table exists in every store, empty where its stage did not run.

    ``reach`` says how far its rows may travel:

    - ``norms``: they describe the reference as a whole, and go into norms files, scored stores and anonymous copies.
    - ``anonymous``: they go into anonymous copies, which replace every ID. IDs stand only in columns whose name
      starts with ``recording_id`` or ``subject_id``.
    - ``private``: they stay in the store that was built.
    """

    def __init__(self, name: str, meaning: str, reach: Reach, /, **columns: Column) -> None:
        self.name = name
        self.meaning = meaning
        self.reach = reach
        self.columns = columns


RECORDING_ID = Column(TEXT, "The recording.")
SUBJECT_ID = Column(TEXT, "The person.")
FEATURE = Column(TEXT, "The feature.")

DEVIATION_COLUMNS = {
    "recording_id": RECORDING_ID,
    "family": Column(TEXT, "The family of measures, as in features; other where that has none."),
    "p": Column(REAL, "The chance that a healthy person has as strong a one in any family. Under 0.05 is unusual."),
    "extent": Column(
        TEXT, "one feature, whole head, region, focal (a region against the other electrodes), or many features."
    ),
    "channels": Column(TEXT, "The electrodes of a region, separated by commas."),
    "above": Column(BOOL, "Whether it is higher than expected."),
    "feature": Column(TEXT, "The feature in it with the largest z in size, which names its measure and band."),
    "z": Column(REAL, "The mean z of its features; for many features, their root mean square."),
}

_MODEL_KEY = {
    "target": Column(TEXT, "age, or the name of a score."),
    "model": Column(TEXT, "The model. A baseline's name starts with baseline_."),
    "feature_set": Column(TEXT, "The inputs that the model had."),
    "validation": Column(
        TEXT, "kfold, site_out, site_calibrated, published (optimistic), or scored (a new person, a saved model)."
    ),
}

COHORT_TABLES: tuple[Table, ...] = (
    Table(
        "store_info",
        "The format version, the build id and the settings used.",
        "private",
        key=Column(TEXT, "The name of the fact."),
        value=Column(TEXT, "Its value. The settings are JSON."),
    ),
    Table(
        "recordings",
        "Every recording found, left out or not.",
        "anonymous",
        recording_id=RECORDING_ID,
        subject_id=SUBJECT_ID,
        session=Column(TEXT, "The visit's label."),
        site=Column(TEXT, "The site."),
        age=Column(REAL, "Age in years.", age="age"),
        sex=Column(TEXT, "F, M or NULL."),
        subject_group=Column(TEXT, "The person's group or diagnosis."),
        family_id=Column(
            TEXT, "The first ID among relatives, or IDs that may be one person's; else NULL.", private=True
        ),
        source=Column(TEXT, "The file, relative to its input.", private=True),
        status=Column(TEXT, "included, or excluded from the fits."),
        reason=Column(TEXT, "Why it was excluded.", private=True),
        reason_kind=Column(TEXT, "The reason in a few words, shared by like cases."),
        date=Column(DATE, "The day of the visit.", private=True),
        visit=Column(INT, "The visit's rank for this person, from 1: by cohort.visit_order, date, age or label."),
        day=Column(INT, "Days since this person's first dated visit."),
        in_reference=Column(BOOL, "Whether the person's group is one that defines normal."),
        site_adjustment=Column(
            TEXT, "fitted, calibrated (a new site), unadjusted, or NULL at the reference's only site."
        ),
        site_from_file=Column(BOOL, "Whether the site has only the name of its file or folder, as no table gives one."),
        site_term=Column(TEXT, "The name under which it is harmonized: its site, with its batch where that has terms."),
        condition_pair=Column(
            INT, "Shared, within a person, by a visit's eyes-closed and eyes-open recordings; NULL without the other."
        ),
        looks_swapped=Column(
            BOOL, "Whether its pair has far more alpha with eyes open; NULL unless both are included."
        ),
    ),
    Table(
        "features",
        "Every feature.",
        "norms",
        feature=FEATURE,
        measure=Column(TEXT, "What is measured."),
        band=Column(TEXT, "The frequency band."),
        channel=Column(TEXT, "The channel, or the first of a pair."),
        channel_b=Column(TEXT, "The second channel of a pair."),
        unit=Column(TEXT, "The unit."),
        label=Column(TEXT, "The feature in words."),
        family=Column(TEXT, "The kind of measure; NULL for an unrecognised column of a feature table."),
        lower=Column(REAL, "The least value possible."),
        upper=Column(REAL, "The greatest value possible."),
        low_hz=Column(REAL, "Where its band or range starts; NULL for a feature table's column or an anchored band."),
        high_hz=Column(REAL, "Where it ends."),
        divisor_low_hz=Column(REAL, "For a ratio or a relative power, where the band that divides it starts."),
        divisor_high_hz=Column(REAL, "Where that band ends."),
        summary=Column(TEXT, "mean, asymmetry or graph where it is computed from other features; else NULL."),
        two_part=Column(
            BOOL, "Whether a raw 0 means that there is none, as for no peak. Presence and size are then tested apart."
        ),
        low_code=Column(REAL, "Missing-value codes from this one down are no values; -inf for none, NULL if unknown."),
        high_code=Column(REAL, "Those from this one up are no values; inf for none."),
        zero_is_code=Column(BOOL, "Whether 0 is a missing-value code."),
    ),
    Table(
        "coded_values",
        "The cells that held a missing-value code, such as -999. They have no row among the values.",
        "private",
        recording_id=RECORDING_ID,
        feature=Column(TEXT, "The feature; NULL for a variable."),
        variable=Column(TEXT, "The lab's own variable; NULL for a feature."),
        code=Column(REAL, "The number in the cell."),
    ),
    Table(
        "feature_values",
        "Every value of every feature. A missing value has no row.",
        "anonymous",
        recording_id=RECORDING_ID,
        feature=FEATURE,
        raw=Column(REAL, "The value as measured."),
        harmonized=Column(REAL, "The value with the site effect removed; the raw value where none was removed."),
        centile=Column(REAL, "Its centile for this age and sex, 0-100."),
        z=Column(REAL, "The normal quantile of the centile."),
    ),
    Table(
        "channels",
        "Where each channel lies on a topomap.",
        "norms",
        channel=Column(TEXT, "The 10-05 name."),
        x=Column(REAL, "Left to right; the head has radius 1."),
        y=Column(REAL, "Back to front."),
        region=Column(TEXT, "The lobe beneath."),
    ),
    Table(
        "mean_spectra",
        "Each recording's clean spectrum, averaged over channels.",
        "anonymous",
        recording_id=RECORDING_ID,
        frequency=Column(REAL, "Hz."),
        log_power=Column(REAL, "Mean log10 power, after division by the global scale factor."),
    ),
    Table(
        "predictions",
        "Predictions for people whom the model had not seen.",
        "anonymous",
        **_MODEL_KEY,
        recording_id=RECORDING_ID,
        observed=Column(REAL, "The true value."),
        predicted=Column(REAL, "The prediction."),
    ),
    Table(
        "model_scores",
        "How well each model predicts.",
        "norms",
        **_MODEL_KEY,
        metric=Column(TEXT, "mae, r2, rmse, mape, r or mse; for age at several sites, r_within_sites too."),
        value=Column(REAL, "The metric's value."),
        low=Column(REAL, "Lower end of its 95% interval."),
        high=Column(REAL, "Upper end of its 95% interval."),
    ),
    Table(
        "reference_counts",
        "Who the fits rest on: one recording for each included reference person.",
        "norms",
        grouping=Column(TEXT, "site, age (in decades), or label where everyone has a control label."),
        level=Column(TEXT, "The site, the decade, or control."),
        sex=Column(TEXT, "F, M or NULL."),
        n=Column(INT, "People."),
    ),
    Table(
        "fitted_models",
        "Fitted models, as plain arrays.",
        "private",
        stage=Column(TEXT, "The stage that fitted it."),
        model=Column(TEXT, "The model."),
        personal=Column(BOOL, "Whether it holds people's rows. Such a model is never exported."),
        array=Column(TEXT, "The array's name."),
        dtype=Column(TEXT, "Its NumPy type."),
        shape=Column("INTEGER[]", "Its shape."),
        numbers=Column("DOUBLE[]", "Its values in row order, if numbers."),
        texts=Column("VARCHAR[]", "Its values in row order, if text."),
    ),
    Table(
        "build_stages",
        "Which stages ran.",
        "anonymous",
        stage=Column(TEXT, "The stage."),
        status=Column(TEXT, "done or skipped."),
        reason=Column(TEXT, "Why it was skipped, and what to supply."),
        seconds=Column(REAL, "Wall time."),
        reused=Column(BOOL, "Whether the result came from the cache."),
    ),
    Table(
        "notes",
        "What the build wants the user to know about the cohort.",
        "private",
        stage=Column(TEXT, "The stage that noticed, or inputs, design, conditions, review or export."),
        note=Column(TEXT, "The note."),
        is_warning=Column(BOOL, "Whether it can change a conclusion."),
        code=Column(TEXT, "The kind of warning, such as site_confounded. It stays when the wording changes."),
    ),
    Table(
        "note_features",
        "The features that a warning concerns.",
        "private",
        note=Column(TEXT, "The note, as in notes."),
        feature=Column(TEXT, "The feature."),
    ),
    Table(
        "note_people",
        "The people whom a warning concerns.",
        "private",
        note=Column(TEXT, "The note, as in notes."),
        subject_id=Column(TEXT, "The person."),
    ),
    Table(
        "recording_notes",
        "What the build wants the user to know about one recording, such as why a value is missing.",
        "private",
        recording_id=RECORDING_ID,
        stage=Column(TEXT, "The stage that noticed."),
        note=Column(TEXT, "The note."),
    ),
    Table(
        "passed_over",
        "Files that are not recordings of a condition that the store holds.",
        "private",
        source=Column(TEXT, "The file, relative to its input."),
        reason=Column(TEXT, "Why it was passed over."),
    ),
)
_VARIABLE = Column(TEXT, "The variable, by the name of its column.")

VARIABLE_TABLES: tuple[Table, ...] = (
    Table(
        "variables",
        "The lab's own variables: the numbers and categories in its tables that are not features. An anonymous "
        "copy holds only those that are named.",
        "private",
        variable=_VARIABLE,
        kind=Column(TEXT, "number or category."),
        description=Column(TEXT, "What a BIDS key, or an SPSS or Stata file, says it is.", private=True),
        unit=Column(TEXT, "The unit, from a BIDS key."),
    ),
    Table(
        "variable_values",
        "Every value of the lab's own variables. A missing value has no row.",
        "private",
        recording_id=RECORDING_ID,
        variable=_VARIABLE,
        number=Column(REAL, "The value of a number."),
        category=Column(TEXT, "The value of a category."),
        category_rank=Column(INT, "The category's place, from 1: in the order of its key, else by name."),
    ),
)

PUBLISHED_TABLES: tuple[Table, ...] = (
    Table(
        "published_norms",
        "The published norms that the people were scored against; no row for any other norms.",
        "anonymous",
        name=Column(TEXT, "Whose they are."),
        description=Column(TEXT, "Where they come from, and how people were measured for them."),
        age_low=Column(REAL, "The youngest age that they cover."),
        age_high=Column(REAL, "The oldest."),
    ),
    Table(
        "published_fit",
        "How well each site's controls fit the published norms.",
        "anonymous",
        site=Column(TEXT, "The site."),
        step=Column(TEXT, "before calibration, or after it, with each control held out."),
        family=Column(TEXT, "The family of measures; NULL for all features."),
        n=Column(INT, "Controls, each with their first recording that has a z."),
        mean_z=Column(REAL, "The mean of their z, over people and features."),
        sd_z=Column(REAL, "Its SD."),
        offset_rms=Column(REAL, "The root mean square, over features, of their mean z."),
        outside=Column(REAL, "The share of their z beyond ±1.96."),
    ),
)

_VIEW = {
    "recording_id": RECORDING_ID,
    "step": Column(TEXT, "before or after preprocessing."),
    "channels": Column(TEXTS, "The channels, in the order of the values."),
}

RECORDING_TABLES: tuple[Table, ...] = (
    Table(
        "quality",
        "Quality metrics of each recording, after each preprocessing step.",
        "anonymous",
        recording_id=RECORDING_ID,
        step=Column(TEXT, "raw, filtered, ica or clean."),
        metric=Column(TEXT, "palosi, oha, thv, chv, rbc, and so on."),
        value=Column(REAL, "The metric's value."),
    ),
    Table(
        "preprocessing",
        "How each recording of signals was measured.",
        "private",
        recording_id=RECORDING_ID,
        layout=Column(TEXT, "The electrodes of a sparse layout; NULL for a cap that gives the target montage."),
        reference=Column(TEXT, "REST, or average for a sparse layout."),
        bridged=Column(TEXTS, "The bridged electrodes."),
        clipped=Column(TEXTS, "The electrodes whose signal is clipped."),
        left_out=Column(TEXTS, "The measures that it has at no channel."),
    ),
    Table(
        "layouts",
        "The electrode layouts that the fits rest on. Without rows, they are full caps.",
        "norms",
        layout=Column(TEXT, "The electrodes of a sparse layout; NULL for caps that give the target montage."),
        site_suffix=Column(TEXT, "What ends the site of its recordings; NULL for the commonest layout."),
    ),
    Table(
        "recording_channels",
        "Each recording's electrodes, and the target channels that had to be estimated.",
        "private",
        recording_id=RECORDING_ID,
        channels=Column(TEXTS, "The names."),
        states=Column(TEXTS, "For each: good, estimated, or the fault of a bad one."),
        x=Column(REALS, "Left to right on a topomap."),
        y=Column(REALS, "Back to front."),
    ),
    Table(
        "channel_spectra",
        "Each recording's preprocessed spectrum over its passband, in steps of 0.5 Hz. It is against the average "
        "reference, or a spectra table's own, and is not harmonized.",
        "anonymous",
        recording_id=RECORDING_ID,
        channels=_VIEW["channels"],
        low_hz=Column(REAL, "The first frequency."),
        millibels=Column("SMALLINT[]", "1000 log10 µV²/Hz, one channel after another."),
        mean_millibels=Column("SMALLINT[]", "Their mean over channels."),
    ),
    Table(
        "spectral_fits",
        "How well the aperiodic part and the peaks describe each channel's spectrum.",
        "anonymous",
        recording_id=RECORDING_ID,
        channel=Column(TEXT, "The channel."),
        r_squared=Column(REAL, "The squared correlation of the log spectrum and the fit."),
        mean_error=Column(REAL, "Their mean absolute difference, in log10 power."),
        poor=Column(BOOL, "Whether R² is below spectral.min_r_squared, or the fit failed."),
        knee=Column(REAL, "The knee in offset - log10(knee + f ^ exponent); 0 without spectral.knee."),
        log_scale=Column(REAL, "log10 of the global scale factor. Added to the offset, it gives log10 µV²/Hz."),
        peaks=Column(REALS, "Each fitted peak's frequency, log10 power and bandwidth, one peak after another."),
    ),
    Table(
        "recording_spectra",
        "Each channel's spectrum, for looking at one recording.",
        "private",
        **_VIEW,
        frequencies=Column(REALS, "Hz."),
        log_power=Column(REALS, "log10 µV²/Hz, one channel after another."),
    ),
    Table(
        "recording_traces",
        "A few seconds of signal, for looking at one recording.",
        "private",
        **_VIEW,
        sfreq=Column(REAL, "Samples a second."),
        microvolts=Column("SMALLINT[]", "Whole µV against the average, one channel after another."),
        start=Column(REAL, "Seconds from the start of the file."),
    ),
    Table(
        "recording_excerpts",
        "Preprocessed traces from further places in a recording: its first and last kept seconds, and its artifacts.",
        "private",
        recording_id=RECORDING_ID,
        start=Column(REAL, "Seconds from the start of the file."),
        reason=Column(TEXT, "kept, or why the time at its centre was rejected."),
        channels=_VIEW["channels"],
        sfreq=Column(REAL, "Samples a second."),
        microvolts=Column("SMALLINT[]", "Whole µV against the average, one channel after another."),
    ),
    Table(
        "recording_timelines",
        "What became of each part of a recording's file.",
        "private",
        recording_id=RECORDING_ID,
        starts=Column(REALS, "Where each span starts, in seconds from the start of the file."),
        stops=Column(REALS, "Where it stops."),
        reasons=Column(TEXTS, "kept, or why it was rejected or not used."),
        selected=Column("BOOLEAN[]", "Whether it is of the chosen condition, and so was preprocessed."),
        peak_seconds=Column(REAL, "The time that each peak covers."),
        peaks=Column("SMALLINT[]", "The largest preprocessed amplitude in each such time, in µV; 0 without signal."),
        file_reference=Column(TEXTS, "The reference electrodes that the file names, or average."),
    ),
    Table(
        "removed_components",
        "The independent components that preprocessing removed.",
        "private",
        recording_id=RECORDING_ID,
        label=Column(TEXT, "ICLabel's likeliest artifact class."),
        probability=Column(REAL, "ICLabel's probability that it is an artifact of any class."),
        variance=Column(REAL, "Its variance as a share of the filtered signal's."),
        channels=Column(TEXTS, "The target channels."),
        pattern=Column(REALS, "Its scalp pattern on them, the largest value being 1."),
    ),
    Table(
        "connectivity_lengths",
        "How much signal each recording's connectivity rests on.",
        "anonymous",
        recording_id=RECORDING_ID,
        window_seconds=Column(REAL, "The length behind each estimate, the same for everyone."),
        windows=Column(INT, "The estimates that were averaged."),
        seconds=Column(REAL, "The signal that they cover."),
        clean_seconds=Column(REAL, "The clean signal that there was."),
    ),
)
