"""Write the Python stubs of the .proto files, or with --check say whether they are current."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PACKAGE = Path("krylane_proto/v1")
#: Where the Makefile installs oldest-grpc.txt, apart from the newest runtime that tests use.
TOOLS = Path(sys.prefix) / "oldest-grpc"


def stubs_in(root: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (root / PACKAGE).glob("*_pb2*.py*")}


def generate() -> dict[str, bytes]:
    """Return the stubs by file name. Only files that declare a service get a gRPC stub."""
    if not TOOLS.is_dir():
        sys.exit(f"{TOOLS} is missing. Run make .venv/oldest-grpc, and use the Python of .venv")
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={ROOT}"]
    environment = {**os.environ, "PYTHONPATH": str(TOOLS)}
    sources = sorted((ROOT / PACKAGE).glob("*.proto"))
    services = [path for path in sources if "\nservice " in path.read_text()]
    with tempfile.TemporaryDirectory() as folder:
        for outputs, files in ((("python", "pyi"), sources), (("grpc_python",), services)):
            flags = [f"--{output}_out={folder}" for output in outputs]
            if subprocess.run([*protoc, *flags, *map(str, files)], env=environment).returncode:
                sys.exit("protoc failed")
        return stubs_in(Path(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; fail if out of date")
    check = parser.parse_args().check
    wanted, present = generate(), stubs_in(ROOT)
    stale = sorted(name for name in wanted | present if wanted.get(name) != present.get(name))
    if check and stale:
        sys.exit(f"Out of date: {', '.join(stale)}. Run python proto/generate.py")
    for name in stale:
        if name in wanted:
            (ROOT / PACKAGE / name).write_bytes(wanted[name])
        else:
            (ROOT / PACKAGE / name).unlink()


if __name__ == "__main__":
    main()
