"""The tables of how each recording was acquired, and of the batches that the recordings fall into."""

from eegcohort.core.acquisition import VARIABLES
from eegcohort.store.tables import INT, REAL, RECORDING_ID, TEXT, TEXTS, Column, Table

_BATCH = {
    "batch": Column(TEXT, "What sets it apart at its site; main where the site has one batch."),
    "batch_highpass_hz": Column(REAL, "The batch's median high-pass edge."),
    "batch_lowpass_hz": Column(REAL, "Its median low-pass edge."),
}

ACQUISITION_TABLES = (
    Table(
        "acquisition",
        "How each recording was acquired, and what preprocessing did to it. Spectra have only their edges and batch.",
        "anonymous",
        recording_id=RECORDING_ID,
        **_BATCH,
        **{
            name: Column(REAL, f"{label}{f', in {unit}' if unit else ''}. {meaning}")
            for name, (label, unit, meaning) in VARIABLES.items()
        },
        stated_highpass_hz=Column(REAL, "The header's high-pass edge; 0 for none."),
        stated_lowpass_hz=Column(REAL, "Its low-pass edge; half the sampling rate for none."),
        line_hz=Column(REAL, "The frequency of line_db."),
        line_left_hz=Column(REAL, "That of line_left_db."),
        mains_hz=Column(REAL, "That of mains_db."),
        interpolated_channels=Column(TEXTS, "The channels that are interpolated."),
        poor_fits=Column(TEXTS, "The channels whose spectral fit is poor."),
        unlike_below_hz=Column(REAL, "Features that reach below this have no like in the reference, and get no z."),
        unlike_above_hz=Column(REAL, "Likewise, those that reach above this."),
        unlike_at_hz=Column(REAL, "Likewise, those that take in this frequency."),
    ),
    Table(
        "raw_spectra",
        "Each recording's spectrum before any preprocessing: the mean of its good channels, against their average.",
        "anonymous",
        recording_id=RECORDING_ID,
        step_hz=Column(REAL, "The step between frequencies, and the first of them."),
        millibels=Column("SMALLINT[]", "1000 log10 µV²/Hz."),
    ),
    Table(
        "equipment",
        "The columns that count as batches, such as device or operator.",
        "anonymous",
        recording_id=RECORDING_ID,
        variable=Column(TEXT, "The column."),
        value_rank=Column(INT, "The rank of its value, which may be a name or a date, among the column's values."),
    ),
    Table(
        "batches",
        "The batches that new people are matched with.",
        "norms",
        site=Column(TEXT, "The site."),
        equipment=Column(TEXT, "The equipment that has terms of its own, with a digest of each value."),
        **_BATCH,
        site_term=Column(TEXT, "As in recordings."),
        people=Column(INT, "Its reference people."),
        muscle_limit_db=Column(REAL, "A recording with more muscle gets no z above 13 Hz."),
    ),
)
