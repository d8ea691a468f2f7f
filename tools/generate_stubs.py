"""Write the Python stubs of proto/, or with --check fail if the committed ones differ."""

import argparse
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROTO = ROOT / "proto"
STUBS = ROOT / "shared" / "em_shared" / "wire" / "v1"

# protoc names Python modules after the proto's package, and that name belongs to the public API.
_MODULE_NAME = re.compile(r"multinode_em\.v1(?= import |\.\w+_pb2\b)")


def generate() -> dict[str, str]:
    """The text of each stub, by file name."""
    sources = sorted(path.relative_to(PROTO).as_posix() for path in PROTO.rglob("*.proto"))
    # The plug-ins that write .pyi files are scripts of this environment, active or not.
    search_path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"--{kind}_out={folder}" for kind in ("python", "grpc_python")]
        outputs += [f"--{kind}_out=quiet:{folder}" for kind in ("mypy", "mypy_grpc")]
        subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *sources],
            cwd=PROTO,
            env={**os.environ, "PATH": search_path},
            check=True,
        )
        texts = {path.name: path.read_text("utf-8") for path in Path(folder).rglob("*_pb2*")}
    return {
        name: _MODULE_NAME.sub("em_shared.wire.v1", text)
        for name, text in texts.items()
        if "_grpc" not in name or "\nclass " in text  # a file without a service gets an empty stub
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    check = parser.parse_args().check
    fresh = generate()
    committed = {path.name: path.read_text("utf-8") for path in STUBS.glob("*_pb2*")}
    stale = sorted(name for name in fresh | committed if fresh.get(name) != committed.get(name))
    if check and stale:
        sys.exit(f"Out of date: {', '.join(stale)}. Run `python tools/generate_stubs.py`.")
    for name in stale:
        if name in fresh:
            (STUBS / name).write_text(fresh[name], "utf-8", newline="\n")
        else:
            (STUBS / name).unlink()


if __name__ == "__main__":
    main()
