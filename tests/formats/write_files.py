"""Writes format_N.tar.xz beside this file, once, as format N is released: python -m tests.formats.write_files.

The archive holds a simulated store with every stage and, since format 2, both conditions; its norms file and its
anonymous copy; new people, as a table and as recordings; what the release scores them; and a digest of every column
that it exports. To stay small, the store has a tenth of the features, and traces for a few recordings only.
"""

import hashlib
import json
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from eegcohort.pipeline import gather
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.run import start_run
from eegcohort.pipeline.score import score
from eegcohort.settings.study import Settings
from eegcohort.simulate.demo import demo_inventory, demo_settings, simulate
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.exports import export_tables
from eegcohort.store.migrations import FORMAT_VERSION
from eegcohort.store.reader import Store

CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
SCORE = "distributed_accuracy"
collect, recording_rows = gather._collect, gather.Gathered.recording_rows


def few_features(*arguments):
    features, raw = collect(*arguments)
    oscillatory = features["family"].isin(["aperiodic", "periodic", "ratio", "relative"])
    pair = features["channel_b"].isin(CHANNELS[:6]) & (features["band"] == "beta")
    single = features["channel_b"].isna() & (features["channel"] == "P3")
    kept = features["channel"].isin(CHANNELS) & (oscillatory | pair | single)
    return features[kept].reset_index(drop=True), np.asfortranarray(raw[:, kept])


def few_traces(gathered):
    for name, rows in recording_rows(gathered):
        bulky = name in ("recording_traces", "recording_excerpts", "recording_spectra")
        yield name, rows.filter(pc.field("recording_id").isin(list(gathered.entries)[:2])) if bulky else rows


def write_reference(folder, planted):
    settings = demo_settings().model_dump()
    settings["attention"] |= {"scores": [SCORE], "permutations": 19}
    settings["brain_age"] |= {"folds": 3}
    settings["phenotypes"] |= {"consistency_people": 3}
    with start_run(folder / "store.duckdb", Settings.model_validate(settings), 1, None, None) as run:
        opened = planted.query("site == 'Site C' and fault == ''")
        opened = opened.assign(
            recording_id=opened["recording_id"] + "_eyes-open",
            alpha=0.4 * opened["alpha"],
            signal_seed=opened["signal_seed"] + 1,
        )
        run.build(replace(demo_inventory(planted), other=demo_inventory(opened)))
    with Store(folder / "store.duckdb") as store:
        export_norms(store, folder / "norms.duckdb")
        export_anonymous(store, folder / "anonymous.duckdb")


def write_new_table(folder):
    """Reference people's values with noise: at a known site, a site to calibrate, and one too small for that."""
    with Store(folder / "store.duckdb") as store:
        people = store.table("recordings", status="included", visit=1).set_index("recording_id")
        values = store.table("feature_values").pivot(index="recording_id", columns="feature", values="raw")
    rng = np.random.default_rng(1)
    people = people[people["subject_group"] == "control"].sample(22, random_state=1)
    values = (values.loc[people.index] * rng.uniform(0.9, 1, (22, values.shape[1]))).map(lambda x: float(f"{x:.4g}"))
    about = {
        "participant_id": [f"new-{number:02d}" for number in range(22)],
        "session": "1",
        "site": ["Site C"] * 5 + ["Site F"] * 14 + ["Site G"] * 3,
        "age": people["age"],
        "sex": people["sex"].mask(np.arange(22) == 1),
        "group": np.where(np.arange(22) % 8 == 2, "clinical", "control"),
    }
    table = pd.concat([pd.DataFrame(about), values], axis="columns")
    again = table[:1].assign(session="2", alpha_peak_O1=9.5)
    pd.concat([table, again]).to_csv(folder / "new.csv", index=False)


def write_new_recordings(folder, planted):
    (folder / "recordings").mkdir()
    for row in planted.to_dict("records"):
        raw = simulate(row).crop(0, 48, include_tmax=False)
        path = folder / "recordings" / f"{row['subject_id']}.edf"
        raw.export(path, physical_range=(-3276.7, 3276.7), verbose="error")
    people = planted[["subject_id", "site", "age", "sex", "subject_group"]]
    people.set_axis(["participant_id", "site", "age", "sex", "group"], axis=1).to_csv(
        folder / "people.csv", index=False
    )


def write_scores(folder, scratch):
    for kind, participants in (("new.csv", []), ("recordings", [folder / "people.csv"])):
        for reference in ("store", "norms"):
            scored, out = scratch / "scored.duckdb", folder / "scored" / f"{Path(kind).stem}-{reference}"
            score([folder / kind], folder / f"{reference}.duckdb", scored, participants=participants, jobs=1)
            out.mkdir(parents=True)
            with Store(scored) as store:
                for name in ("recordings", "feature_values", "predictions", "brain_age", "phenotypes"):
                    store.table(name).to_csv(out / f"{name}.csv", index=False)


def write_export_digests(folder, scratch):
    digests = {}
    for name in ("store", "anonymous"):
        for layout in ("wide", "long"):
            with Store(folder / f"{name}.duckdb") as store:
                export_tables(store, scratch / name / layout, "csv", layout)
            for path in sorted((scratch / name / layout).rglob("*.csv")):
                if path.stem not in ("dictionary", "store_info") and (
                    layout == "wide" or path.stem == "feature_values"
                ):
                    rows = pd.read_csv(path, dtype=str, keep_default_na=False)
                    digests[path.relative_to(scratch).as_posix()] = {
                        column: hashlib.sha256("\n".join(cells).encode()).hexdigest()[:12]
                        for column, cells in rows.items()
                    }
    (folder / "exports.json").write_text(json.dumps(digests, indent=0))


def main(archive):
    gather._collect, gather.Gathered.recording_rows = few_features, few_traces
    everyone = planted_recordings().query("site in ('Site B', 'Site C', 'Site D')")
    followed = everyone[everyone.duplicated("subject_id", keep=False)].groupby("subject_id").head(3)[:12]
    single = everyone.drop_duplicates("subject_id", keep=False)
    faulty = single[single["fault"].isin(["too short", "over-cleaned"])].drop_duplicates("fault")
    sound = single[single["fault"] == ""]
    with tempfile.TemporaryDirectory() as name:
        folder, scratch = Path(name, "files"), Path(name)
        write_reference(folder, pd.concat([sound.groupby("site").head(20), followed, faulty]).sort_index())
        write_new_table(folder)
        write_new_recordings(folder, sound.query("site == 'Site C' and 20 < age < 60").tail(2))
        write_scores(folder, scratch)
        write_export_digests(folder, scratch)
        with tarfile.open(archive, "x:xz", preset=9) as tar:
            for path in sorted(folder.rglob("*")):
                if path.is_file() and ".cache" not in str(path):
                    entry = tarfile.TarInfo(path.relative_to(folder).as_posix())
                    entry.size = path.stat().st_size
                    with path.open("rb") as file:
                        tar.addfile(entry, file)


if __name__ == "__main__":
    main(Path(__file__).with_name(f"format_{FORMAT_VERSION}.tar.xz"))
