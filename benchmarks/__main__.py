"""Run benchmarks and print their tables as Markdown: `python -m benchmarks [NAME ...]`."""

import argparse
from importlib import import_module
from pathlib import Path

from benchmarks.harness import hardware

# A benchmark is a module here named bench_NAME, with a function run(scale).
NAMES = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the problem sizes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    print(hardware())
    for name in arguments.names or NAMES:
        print(f"\n## {name}", flush=True)
        import_module(f"benchmarks.bench_{name}").run(arguments.scale)


if __name__ == "__main__":
    main()
