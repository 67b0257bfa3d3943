import pytest


@pytest.fixture
def saved(tmp_path):
    """Save text as a file, byte for byte, and return its path."""

    def save(text, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that the examples of a property test can share."""
    return tmp_path_factory.mktemp("examples")
