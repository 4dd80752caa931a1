"""Steps that are written here though a library has them, beside that library. Each must be twice as fast."""

import warnings

import mne
import numpy as np
from mne_icalabel.iclabel import iclabel_label_components
from picard import picard
from pyprep.ransac import find_bad_by_ransac
from sklearn.linear_model import enet_path

from benchmarks.timing import cpu_seconds, report_ratio
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.prediction.predictor import PENALTIES, Net
from eegcohort.preprocessing import bad_channels, filters, ica
from tests.heads import SIXTY, potentials, record, with_blinks

_TARGET = 2


def components(channels: tuple[str, ...]) -> None:
    signal = with_blinks(record(potentials(seconds=180), channels, channels), np.arange(2, 178, 4))
    data, _ = filters.filter_stretches(signal.data, signal.sfreq, signal.stretches, filters.band_pass(1, 90, []))
    count = ica.component_count(data)
    white = np.linalg.svd(data - data.mean(axis=1, keepdims=True), full_matrices=False)[2][:count]
    white *= np.sqrt(data.shape[1])
    options = {"ortho": False, "extended": True, "tol": ica.TOLERANCE}
    ours = cpu_seconds(lambda: ica.unmix(white, 0), 1)
    theirs = cpu_seconds(
        lambda: picard(white, whiten=False, max_iter=ica.MAX_STEPS, random_state=0, **options), 1, False
    )
    report_ratio(f"Picard, {count} components of {len(channels)} channels", ours, "python-picard", theirs, _TARGET)

    names = [str(number) for number in range(len(data))]
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(names, filters.SFREQ, "eeg"))
    places = dict(zip(names, 0.095 * signal.directions, strict=True))
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    fit = mne.preprocessing.ICA(count, method="picard", fit_params=options, max_iter=5, random_state=0).fit(raw)
    patterns, weights = fit.get_components(), fit.unmixing_matrix_ @ fit.pca_components_[:count]
    ours = cpu_seconds(lambda: ica.class_probabilities(patterns, weights @ data, signal.directions), 3)
    theirs = cpu_seconds(lambda: iclabel_label_components(raw, fit, backend="onnx"), 3)
    report_ratio("ICLabel of the same", ours, "mne-icalabel", theirs, _TARGET)


def ransac() -> None:
    signal = record(potentials(seconds=180), SIXTY, SIXTY)
    data, directions = signal.data[:, ::2].copy(), signal.directions
    ours = cpu_seconds(lambda: bad_channels.correlations(data, directions, 500, 0), 3)
    theirs = cpu_seconds(lambda: find_bad_by_ransac(data, 100, np.arange(60), directions, [], random_state=0), 3)
    report_ratio("RANSAC of 60 channels", ours, "pyprep", theirs, _TARGET)


def elastic_net() -> None:
    """The peer gets the Gram matrix, and skips its checks."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 8)) @ rng.normal(size=(8, 40)) / 4 + rng.normal(size=(120, 40))
    x = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))
    y = x[:, :3].sum(axis=1) + 2 * rng.normal(size=120)
    y = (y - y.mean()) / y.std()

    def peer() -> None:
        enet_path(x, y, l1_ratio=0.5, alphas=PENALTIES, precompute=x.T @ x, Xy=x.T @ y, check_input=False)

    ours = cpu_seconds(lambda: [list(Net(x, y).path(0.5, PENALTIES)) for _ in range(100)]) / 100
    theirs = cpu_seconds(lambda: [peer() for _ in range(100)]) / 100
    report_ratio("Elastic net's whole path, 120 people × 40 inputs", ours, "scikit-learn", theirs, _TARGET)


def main() -> None:
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")
        components(TEN_TWENTY)
        components(SIXTY)
        ransac()
        elastic_net()


if __name__ == "__main__":
    main()
