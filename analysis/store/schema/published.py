"""Tables of a store that was scored against published norms."""

from analysis.core.table import INT, REAL, TEXT, Column, Table

TABLES: tuple[Table, ...] = (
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
