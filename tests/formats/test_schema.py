"""A table changes only with a new format version and a migration."""

import pytest

from eegcohort.store.migrations import FORMAT_VERSION, MIGRATIONS
from eegcohort.store.reader import Store
from tests.formats.snapshot import current_schema, read_snapshot, renew, schema_of


def test_the_tables_are_those_of_the_format_version():
    assert current_schema() == read_snapshot(FORMAT_VERSION), "see tests/formats/snapshot.py"


def test_every_earlier_format_has_a_migration():
    assert set(MIGRATIONS) == set(range(1, FORMAT_VERSION))


def test_no_released_column_is_removed_or_retyped(version):
    today = current_schema()
    for table, columns in read_snapshot(version).items():
        assert columns.items() <= today.get(table, {}).items(), table


def test_a_released_snapshot_cannot_be_renewed(version):
    with pytest.raises(SystemExit, match="is released"):
        renew(version)


@pytest.mark.parametrize("name", ["store", "norms", "anonymous"])
def test_an_older_file_is_migrated_to_todays_tables_in_a_copy(released, version, name):
    path = released / f"{name}.duckdb"
    with Store(path) as store:
        assert schema_of(store.current_path) == current_schema()
    assert schema_of(path) == read_snapshot(version)
