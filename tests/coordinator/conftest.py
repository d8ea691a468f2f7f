import logging
import signal

import pytest
from typer.testing import CliRunner

from em_coordinator.cli.main import app


@pytest.fixture
def command(monkeypatch):
    """Runs em-coordinator in this process, whose kernels are loaded, and gives what it said."""
    monkeypatch.delenv("EM_WORKERS", raising=False)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [*map(str, arguments), "--debug"])
        assert result.exit_code == status, result.output
        return result.output

    return run
