"""What only some machines have. Elsewhere a test is skipped, but never under CI."""

import os
import shutil
import sysconfig

import pytest


def require(available: object, reason: str) -> None:
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def deploy_tool(name: str) -> str:
    """A program of the `deploy` extra."""
    path = shutil.which(name, path=sysconfig.get_path("scripts"))
    require(path, f"needs {name}: pip install -e '.[deploy]'")
    return path
