import pytest

from cidflow.readers.series import Series


@pytest.fixture
def grids():
    """Read files into their quantized grids."""
    return lambda files, **options: [item.grid for item in Series(files, options)]


@pytest.fixture
def text(tmp_path):
    """Write a file of exactly this text."""

    def write(content, name="data.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return tmp_path / name

    return write
