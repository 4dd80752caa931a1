import sys

import pytest

from eegcohort import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in ``tmp_path``. Gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["eegcohort", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, " ".join("".join(capsys.readouterr()).split())

    return run
