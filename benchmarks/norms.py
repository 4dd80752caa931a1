"""A norm's fit beside PCNtoolkit's warped BLR.

PCNtoolkit is GPL, so it runs in an environment of its own under ``benchmarks/.peers``, which the first run creates.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import cpu_seconds, report_ratio
from eegcohort.core.arrays import FloatArray
from eegcohort.norms.gamlss import NormFit, Rules
from eegcohort.norms.model import People
from eegcohort.stats.validation import mean_centile_error

HERE = Path(__file__).parent
PEER = "pcntoolkit==1.3.0"


def peer_python() -> Path:
    """The interpreter of the peer's environment."""
    home = HERE / ".peers" / "pcntoolkit"
    python, installed = home / ("Scripts" if os.name == "nt" else "bin") / "python", home / "installed"
    if not installed.exists():
        print(f"Installing {PEER} into {home}", flush=True)
        venv.create(home, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER], check=True)
        installed.touch()
    return python


def simulated(people: int, features: int) -> tuple[FloatArray, FloatArray]:
    """Ages, and synchrony-like values whose median and spread follow age."""
    generator = np.random.default_rng(0)
    log_age = generator.uniform(np.log(5), np.log(85), (people, 1))
    trend = 0.3 * np.sin(log_age * generator.uniform(0.5, 2, features) + generator.uniform(0, 6, features))
    noise = generator.standard_normal((people, features)) * (0.3 + 0.05 * log_age)
    return np.exp(log_age[:, 0]), 1 / (1 + np.exp(1 - trend - noise))


def comparison_data() -> tuple[str, FloatArray, FloatArray]:
    """The real features that R was run on where they are at hand, else simulated ones of the same size."""
    shared = Path(os.environ.get("EEGCOHORT_SHARED", HERE.parents[1] / "shared"))
    if not (shared / "data/lifespan-networks").is_dir():
        return "simulated data", *simulated(1945, 22)
    table = pd.read_csv(shared / "data/lifespan-networks/features.csv")
    features = pd.read_csv(shared / "reference/gamlss_fits.csv")["feature"]
    return "lifespan-networks", table["age"].to_numpy(), table[features].to_numpy()


def main() -> None:
    name, age, values = comparison_data()
    test = np.arange(len(age)) % 5 == 2
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "data.npz"), Path(folder, "result.npz")
        np.savez(source, age=age, values=values, test=test)
        one_core = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        command: list[str | Path] = [peer_python(), "-I", HERE / "pcntoolkit_peer.py", source, target]
        subprocess.run(command, check=True, env=os.environ | one_core, stdout=sys.stderr)
        peer = dict(np.load(target))
    people = People(age, np.zeros(len(age)))
    print(f"{name}, {(~test).sum():,} people; PCNtoolkit's held-out MACE is {mean_centile_error(peer['z']).mean():.4f}")
    for label, rules in (("constant shape", Rules(smooth_shape=False, recalibrate=False)), ("as built", Rules())):

        def fit(rules: Rules = rules) -> NormFit:
            return NormFit(people[~test], values[~test], rules)

        error = mean_centile_error(fit().norms.z(people[test], values[test])).mean()
        what = f"A feature's norm, {label} (held-out MACE {error:.4f})"
        report_ratio(what, cpu_seconds(fit) / values.shape[1], "PCNtoolkit", float(peer["seconds"]), target=30)


if __name__ == "__main__":
    main()
