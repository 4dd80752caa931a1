import io

from rich.console import Console

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline.check import check, file_table, read_headers
from eegcohort.settings.study import Settings
from tests.eeg_files import noise, write


def test_those_left_out_are_counted_by_kind_with_one_remedy_and_wrapped_for_a_terminal(tmp_path):
    for name, seconds in (("a1", 30), ("a2", 3), ("a3", 5)):
        write(tmp_path / f"{name}_raw.fif", noise(seconds=seconds))
    printed = {}
    for terminal in (False, True):
        console = Console(file=io.StringIO(), force_terminal=terminal, color_system=None, width=50)
        check([tmp_path], [], Settings(), console)
        printed[terminal] = console.file.getvalue()
    assert "Will be left out, too short: 2\n  a2_raw.fif: It holds 3.0 s" in printed[False]
    assert printed[False].count("lower cleaning.min_seconds") == 1
    assert "Age: unknown" in printed[False]
    assert printed[True].split() == printed[False].split()
    assert max(map(len, printed[True].partition("People")[2].splitlines())) <= 50


def test_each_file_has_its_seconds_with_the_reasons_and_its_reference(tmp_path):
    labels = [f"{name}-Cz" for name in TEN_TWENTY if name != "Cz"]
    write(tmp_path / "a1_EC.edf", noise(18, 60), labels, [(10, 5, "BAD"), (40, 0, "Hyperventilation")])
    write(tmp_path / "a2.edf")
    console = Console(file=io.StringIO())
    check([tmp_path], [], Settings(), console)
    printed = console.file.getvalue()
    assert "a1_EC: 35 of 60 s, by its name; not used: 20 s hyperventilation, 5 s marked bad" in printed
    assert "a2: 30 of 30 s, assumed" in printed
    assert "a1_EC: Cz, restored as a channel\n  a2: not stated" in printed


def test_a_pattern_is_proposed_with_what_it_yields_and_unknown_events_are_listed(tmp_path):
    for name in ("ill/p1", "ill/p2", "well/p3"):
        write(tmp_path / f"{name}.edf", events=[(5, 0, "Ruhig bleiben")])
    console = Console(file=io.StringIO())
    check([tmp_path], [], Settings(), console)
    printed = console.file.getvalue()
    assert 'pattern = "{group}/{subject}"' in printed and "group (2): ill, well" in printed
    assert '"Ruhig bleiben" (3 files)' in printed and "recordings.start_events" in printed
    settings = Settings(recordings={"pattern": "{group}/{subject}"})
    table = file_table(read_headers(take_inventory([tmp_path], [], settings), settings))
    assert table.iloc[2].dropna().tolist() == ["well/p3.edf", "p3", "well", tmp_path.name, "eyes-closed", 30, "assumed"]
