"""MATLAB and NumPy files: arrays of samples, and the cross-spectra of the multinational cohort and the Cuban norms."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.cohort import CrossSpectra
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import some
from eegcohort.io.channels import require_few_channels, standard_names
from eegcohort.io.eeg.formats.eeglab import as_number, as_text, open_eeglab
from eegcohort.io.eeg.readers import Context, FileFormat, end_to_end, given_labels, given_rate
from eegcohort.settings.inputs import RecordingSettings

_MULTINATIONAL, _CUBAN = "data_struct", "MCross"
_CUBAN_CHANNELS = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz"
_CUBAN_STEP = 1 / 2.56  # Hz
_FACTS = {"age": "age", "sex": "sex", "pais": "site", "eegmachine": "device"}
_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|rate|samp(?:le?|ling)?_?(?:rate|freq(?:uency)?)(?:_?hz)?")
_LABELS = re.compile(r"(?:(?:ch|chan|channel|electrode)s?_?)?(?:names?|labels?)|chans|channels|electrodes|clab")
_SAMPLES = re.compile(r"(?:eeg|raw)?_?(?:data|signals?)?|x|trial")
_EVENTS = re.compile(r"(?i)(?:^|\.)(?:events?|markers?|mrk|trig(?:ger)?s?|annotations?)(?:\.|$)")
_LEAST_SAMPLES = 100


def _open(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    variables = dict(_flattened(_load(path)))
    if {"EEG.nbchan", "EEG.pnts", "EEG.chanlocs.labels"} <= variables.keys():
        return open_eeglab(path, context, settings)

    def named(usual: re.Pattern[str]) -> dict[str, Any]:
        return {name: value for name, value in variables.items() if usual.fullmatch(name.rpartition(".")[2].lower())}

    arrays = {name: pieces for name, value in variables.items() if (pieces := _pieces(value))}
    wanted = [name for name in arrays if settings.array in (name, name.rpartition(".")[2])]
    if len(chosen := wanted or [name for name in arrays if name in named(_SAMPLES)] or list(arrays)) != 1:
        found = f"several arrays that could be samples ({some(arrays)})" if arrays else "no array of samples"
        remedy = "Name one in recordings.array." if arrays else "Save one of channels × samples."
        raise RecordingError("no signal", f"It holds {found}. {remedy}")
    pieces, home = arrays[chosen[0]], chosen[0].rpartition(".")[0]
    # What lies beside the samples comes first: FieldTrip's hdr describes the file before resampling.
    variables = dict(sorted(variables.items(), key=lambda pair: pair[0].rpartition(".")[0] != home))
    marks = (value for name, value in variables.items() if _EVENTS.search(name) and np.iterable(value))
    if any(len(set(map(as_text, value))) > 1 for value in marks if not isinstance(value, str)):
        context.unread_events = "the events of an array are not read. Export it as EDF or as an EEGLAB data set"
    sizes = sorted(pieces[0].shape)[:-1]
    listed = (
        [as_text(label) for label in own]
        for own in named(_LABELS).values()
        if isinstance(own, list | np.ndarray) and np.shape(own)
    )
    # "labels" may also be the classes of the trials.
    labels = max((own for own in listed if len(own) in sizes), key=lambda own: len(standard_names(own)), default=[])
    size = len(labels or settings.channels) if len(sizes) > 1 else sizes[0]
    if sizes.count(size) != 1:
        raise RecordingError(
            "unplaceable channels",
            f"Its array measures {' × '.join(map(str, pieces[0].shape))}, and nothing shows which are the channels. "
            "List them in recordings.channels, or save an array of channels × samples.",
        )
    require_few_channels(size)
    pieces = [np.moveaxis(piece, [piece.shape.index(size), int(np.argmax(piece.shape))], [-2, -1]) for piece in pieces]
    epochs = [epoch.astype(float) for piece in pieces for epoch in (piece if piece.ndim == 3 else [piece])]
    stated = next((rate for rate in map(as_number, named(_RATE).values()) if rate > 0), None)
    info = mne.create_info(given_labels(labels, size, settings), given_rate(stated, settings), "eeg")
    context.gains = dict.fromkeys(info.ch_names, 1e-6)
    return (
        end_to_end(epochs, [""] * len(epochs), info, context) if len(epochs) > 1 else mne.io.RawArray(epochs[0], info)
    )


def _load(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() == ".mat":
        from pymatreader import read_mat

        return dict(read_mat(path))
    try:
        with path.open("rb") as file:
            loaded = np.load(file)
            return {"data": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "allow_pickle" in str(error):
            reason = "It holds pickled objects, which could run code. Save plain arrays of numbers and of text."
            raise RecordingError("not supported", reason) from None
        raise


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        yield from _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _pieces(value: object) -> list[np.ndarray]:
    """The arrays of a variable that could hold samples. FieldTrip keeps a cell of trials."""
    pieces: list[Any] = value if isinstance(value, list) else [value]
    fit = (
        isinstance(piece, np.ndarray) and piece.dtype.kind in "iuf" and piece.ndim in (2, 3) and min(piece.shape) > 0
        and max(piece.shape) >= max(_LEAST_SAMPLES, sorted(piece.shape)[-2] + 1)
        for piece in pieces
    )  # fmt: skip
    return pieces if all(fit) else []


def read_facts(path: Path) -> dict[str, str]:
    """Age, sex, site and device as text, never the person's ``name``."""
    variable = _layout(path) or _MULTINATIONAL
    fields = _fields(path, [variable] if variable == _MULTINATIONAL else ["age", "Age", "sex", "Sex"])
    cells = {column: as_text(fields.get(field)) for field, column in _FACTS.items()}
    return {column: cell for column, cell in cells.items() if cell}


def read_cross_spectra(path: Path, settings: RecordingSettings) -> CrossSpectra:
    """The matrices of the scalp channels, or `RecordingError`."""
    variable = _layout(path) or _MULTINATIONAL
    fields, notes = _fields(path, [variable]), []
    if variable == _CUBAN:
        matrices, labels = np.asarray(fields["mcross"]), _CUBAN_CHANNELS.split()
        frequencies = _CUBAN_STEP * np.arange(1, 50)
        notes.append(f"The file names no channels, so they were taken in the Cuban order: {_CUBAN_CHANNELS}.")
    elif missing := [name for name in ("CrossM", "freqrange", "dnames") if name.lower() not in fields]:
        raise RecordingError("unusable spectra", f"Its data_struct lacks {some(missing)}. Save it again with them.")
    else:
        matrices, frequencies = np.asarray(fields["crossm"]), np.ravel(fields["freqrange"]).astype(float)
        labels = [as_text(label) for label in np.ravel(fields["dnames"])]
    require_few_channels(len(labels))
    if matrices.shape != (len(labels), len(labels), len(frequencies)):
        raise RecordingError(
            "unusable spectra",
            f"Its matrices measure {' × '.join(map(str, matrices.shape))}, but {len(labels)} channels and "
            f"{len(frequencies)} frequencies are expected. Save them as channels × channels × frequencies.",
        )
    matrices = np.moveaxis(matrices, 2, 0).astype(complex)
    if not (np.diff(frequencies) > 0).all():
        raise RecordingError("unusable spectra", "Its frequencies do not rise. Save freqrange in Hz, lowest first.")
    if np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() > 1e-4 * np.abs(matrices).max():
        raise RecordingError("unusable spectra", "Its matrices are not Hermitian. Save both triangles of each.")

    labels = [settings.rename.get(label, label) for label in labels]
    names = standard_names(labels)
    if not names:
        raise RecordingError(
            "unplaceable channels",
            f"None of its channels has a 10-05 name ({some(labels, 3)}). Name them in recordings.rename.",
        )
    if unnamed := [label for label in labels if label and label not in names]:
        notes.append(f"Set aside, having no 10-05 name: {some(unnamed)}.")
    picks = [labels.index(label) for label in names]
    return CrossSpectra(matrices[:, picks][:, :, picks], frequencies, tuple(names.values()), tuple(notes))


def _layout(path: Path) -> str | None:
    """The variable that holds the cross-spectra, if any does."""
    import h5py
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            variables = list(file)
    else:
        variables = [name for name, _, _ in whosmat(path)]
    return next((name for name in (_MULTINATIONAL, _CUBAN) if name in variables), None)


def _fields(path: Path, variables: list[str]) -> dict[str, Any]:
    """The variables, or the fields of ``data_struct``, by their names in lower case."""
    from pymatreader import read_mat

    content = read_mat(path, variable_names=variables)
    return {name.lower(): value for name, value in content.get(_MULTINATIONAL, content).items()}


def _holds_cross_spectra(path: Path) -> bool:
    try:
        return _layout(path) is not None
    except Exception:  # reading it will say what is wrong
        return path.stem.endswith("_cross")


CROSS_SPECTRA = FileFormat(
    "MATLAB cross-spectra", (".mat",), rb"MATLAB", None, claims=_holds_cross_spectra, library="pymatreader"
)
FORMATS = (
    CROSS_SPECTRA,
    FileFormat("MATLAB", (".mat",), rb"MATLAB", _open, library="pymatreader", is_generic=True),
    FileFormat("NumPy", (".npy", ".npz"), rb"\x93NUMPY|PK\x03\x04", _open, is_generic=True),
)
