import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

PROTO = Path(__file__).parents[2] / "proto"


def test_the_stubs_are_current():
    subprocess.run([sys.executable, PROTO / "generate.py", "--check"], check=True)


def test_stale_stubs_are_noticed(tmp_path):
    shutil.copytree(PROTO, tmp_path, dirs_exist_ok=True)
    with open(tmp_path / "krylane_proto/v1/array.proto", "a") as file:
        file.write("message Extra {}\n")
    command = [sys.executable, tmp_path / "generate.py", "--check"]
    assert "array_pb2.py" in subprocess.run(command, capture_output=True, text=True).stderr


def test_the_oldest_are_the_versions_that_are_tested():
    project = tomllib.loads((PROTO.parent / "pyproject.toml").read_text())["project"]
    oldest = {each for each in project["dependencies"] if each.startswith(("grpcio", "protobuf"))}
    pins = re.findall(r"^([\w-]+)==(.+)\.0$", (PROTO / "oldest-grpc.txt").read_text(), re.M)
    assert oldest == {f"{name}>={version}" for name, version in pins if name != "grpcio-tools"}
