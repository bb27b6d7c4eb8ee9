"""Fail unless Krylane's dependencies resolve from wheels alone on each platform and Python."""

import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
#: The versions that the classifiers claim.
PYTHONS = [name.split()[-1] for name in PROJECT["classifiers"] if ":: Python :: 3." in name]


def manylinux(machine: str) -> list[str]:
    """The tags that a system with glibc 2.28, such as RHEL 8, accepts."""
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(5, 29))]
    return [f"{tag}_{machine}" for tag in tags]


#: Wheel tags, by `sys_platform` and `platform_machine`.
PLATFORMS = {
    ("linux", "x86_64"): manylinux("x86_64"),
    ("linux", "aarch64"): manylinux("aarch64"),
    ("darwin", "arm64"): ["macosx_14_0_arm64"],
    ("win32", "AMD64"): ["win_amd64"],
}


def resolves(system: str, machine: str, python: str) -> bool:
    # pip would judge the markers by this machine, whatever its --platform.
    environment = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    wanted = [
        f"{each.name}{each.specifier}"
        for each in map(Requirement, PROJECT["dependencies"])
        if not each.marker or each.marker.evaluate(environment)
    ]
    with tempfile.TemporaryDirectory() as target:
        # An older pip's `install --dry-run` holds Requires-Python against the Python that runs it.
        pip = [sys.executable, "-m", "pip", "download", "-qq", "--only-binary=:all:"]
        tags = [f"--platform={tag}" for tag in PLATFORMS[system, machine]]
        tags.append(f"--python-version={python}")
        return subprocess.run([*pip, f"--dest={target}", *tags, *wanted]).returncode == 0


if __name__ == "__main__":
    cases = [(*platform, python) for platform in PLATFORMS for python in PYTHONS]
    with ThreadPoolExecutor(4) as threads:
        passed = list(threads.map(lambda case: resolves(*case), cases))
    if failed := [" ".join(case) for case, ok in zip(cases, passed, strict=True) if not ok]:
        sys.exit(f"The dependencies do not resolve from wheels on: {', '.join(failed)}")
