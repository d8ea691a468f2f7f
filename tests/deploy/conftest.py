import os
import sysconfig

import pytest

from tests.deploy.hosts import Network


@pytest.fixture
def network(tmp_path, monkeypatch):
    """On its hosts the commands have the names that users type."""
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    with Network(tmp_path) as network:
        yield network
