import tarfile
from functools import cache
from pathlib import Path

import pytest

from tests.formats.snapshot import RELEASED


@pytest.fixture(scope="session")
def files_of(tmp_path_factory):
    """``files_of(version)`` is the folder of files that a format's release wrote. write_files.py says what they are."""

    @cache
    def unpacked(version):
        folder = tmp_path_factory.mktemp(f"format-{version}")
        with tarfile.open(Path(__file__).with_name(f"format_{version}.tar.xz")) as archive:
            for member in archive:
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / member.name).write_bytes(archive.extractfile(member).read())
        return folder

    return unpacked


@pytest.fixture
def format_1(files_of):
    return files_of(1)


@pytest.fixture(params=RELEASED)
def version(request):
    return request.param


@pytest.fixture
def released(files_of, version):
    return files_of(version)
