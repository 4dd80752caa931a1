"""The manual's Python example, run in an empty folder on the installed wheel. `make wheel-test` starts it."""

import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

CHECKOUT = Path(__file__).resolve().parents[1]


def example_table(controls=80, patients=40, seed=0):
    """Simulated people at two sites. The patients' alpha peak at O1 is 1 Hz slower, and nothing else differs."""
    rng, people = np.random.default_rng(seed), controls + patients
    age, ill, south = rng.uniform(20, 70, people), np.arange(people) >= controls, np.arange(people) % 2
    age[:4] = 19, 19, 71, 71
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{seed}{number:03d}" for number in range(people)],
            "site": np.where(south, "South", "North"),
            "age": age.round(1),
            "sex": rng.choice(["F", "M"], people),
            "group": np.where(ill, "patient", "control"),
            "alpha_peak_O1": 11 - 0.02 * age - ill + 0.3 * south + rng.normal(0, 0.7, people),
            "exponent_O1": 1.6 - 0.005 * age + rng.normal(0, 0.2, people),
            "exponent_Fz": 1.5 - 0.005 * age + rng.normal(0, 0.2, people),
            "memory": np.where(np.arange(people) < 30, rng.normal(50, 10, people), np.nan),
        }
    )


def run_example():
    """Run the first example of the Python page in the current folder, and check what it gives."""
    example_table().to_csv("features.csv", index=False)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (CHECKOUT / "docs/python.md").read_text("utf-8"), re.DOTALL)[1], names)
    assert names["z"].shape == (len(names["recordings"]), len(names["features"])) == (120, 3)
    assert names["differences"].query("q < 0.05")["feature"].tolist() == ["alpha_peak_O1"]
    assert "alpha peak" in names["figure"].layout.yaxis.title.text.lower().replace("_", " ")


def run_own_script(folder):
    """What a researcher's own ``analysis.py`` prints, beside a ``dashboard.py`` and the example's store."""
    Path(folder, "dashboard.py").write_text("raise SystemExit('it ran')")
    Path(folder, "analysis.py").write_text(
        "import eegcohort\n"
        "with eegcohort.open_store('study.duckdb') as study:\n"
        "    study.figure('lifespan')\n"
        "    print(len(study.recordings))\n"
    )
    return subprocess.check_output([sys.executable, "analysis.py"], cwd=folder, text=True).strip()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        import eegcohort

        assert Path(eegcohort.__file__).is_relative_to(sys.prefix), "the checkout was imported, not the wheel"
        assert not any(map(find_spec, ("pytest", "pingouin", "distributed"))), "the dev extras are installed"
        run_example()
        assert run_own_script(folder) == "120"
        command = Path(sys.executable).with_name("eegcohort")
        assert subprocess.check_output([command, "--version"], text=True).split() == [
            "eegcohort",
            eegcohort.__version__,
        ]
        subprocess.run([command, "report", "study.duckdb", "--out", "report.html"], check=True)
        subprocess.run([command, "open", "features.csv", "--no-serve", "--skip", "brain_age"], check=True)
        assert Path("features.duckdb").is_file()
        from eegcohort.simulate.demo import demo_settings

        assert demo_settings().title, "the demo's settings are not in the wheel"
        os.chdir(CHECKOUT)
    print("The example runs from the wheel.")
