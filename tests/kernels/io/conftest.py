import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes under a name that says nothing of the format."""

    def save(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
