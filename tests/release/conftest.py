import pytest
from released import RELEASES, write_inputs


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture
def among_inputs(tmp_path, monkeypatch):
    """Work in a folder that holds the inputs of the stored results."""
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
