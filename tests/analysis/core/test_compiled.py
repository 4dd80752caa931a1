import os
import subprocess
import sys

import pytest

MODULE = "from eegcohort.core.compiled import compiled\n\n@compiled()\ndef double(x):\n    return 2 * x\n"


@pytest.mark.parametrize("writable", [True, False])
def test_code_is_cached_where_it_can_be_and_runs_either_way(tmp_path, writable):
    (tmp_path / "hot.py").write_text(MODULE)
    # A file in a folder's place stops even root from writing there.
    blocked = tmp_path / ("blocked" if writable else "__pycache__")
    blocked.touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    command = [sys.executable, "-c", "import hot; assert hot.double(2) == 4 and hot.double.signatures"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert any(tmp_path.rglob("*.nbi")) == writable
