"""Run every benchmark, each in a fresh process with one thread: the hot paths first, then whole builds."""

import os
import subprocess
import sys

from eegcohort.core.runtime import ONE_THREAD

# The last two measure the pages on the stores that they make. The other modules here need real data, or check validity.
_HOT_PATHS = (
    "attention brain_age complexity connectivity harmonization models norms phenotypes recording rewrites stability"
)

failed = []
for name in [*_HOT_PATHS.split(), "builds", "cached_recordings"]:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | ONE_THREAD).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
