import pytest

from experiments import manifest


@pytest.fixture(autouse=True)
def other_data(monkeypatch):
    """The tests make small data folders of their own, which the manifest does not list."""
    monkeypatch.setenv(manifest.OTHER_DATA, "1")
