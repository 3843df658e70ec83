"""Runs the library beside its peers and prints the ratios. Leave the machine otherwise idle."""

import argparse
import os
import platform
import sys
from pathlib import Path

import numpy as np
import scipy

import qefcontrol as qef

from . import accuracy, designs, evaluation


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    speed = ["nodes", "call", "design", "threads", "blas", "memory", "quality", "large"]
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(speed)} (by default all these), or accuracy"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes only, as a check that it runs")
    parser.add_argument(
        "--plot", type=Path, default=Path("build/scaling.png"), help="where the scaling plot goes"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - {*speed, "accuracy"}:
        parser.error(f"there is no part {unknown.pop()!r}")

    quick = options.quick
    sizes = [2, 8] if quick else [2, 4, 8, 16, 32, 64, 128, 256]
    parts = {
        "nodes": lambda: evaluation.same_nodes(sizes, options.plot),
        "call": lambda: evaluation.whole_call(sizes),
        "design": lambda: designs.against_jax(sizes, budget=2 if quick else 30),
        "threads": lambda: evaluation.threads(sizes),
        "blas": evaluation.beside_blas,
        "memory": lambda: evaluation.memory(32 if quick else 512),
        "quality": evaluation.quality,
        "large": lambda: designs.large(*(([8, 16], [8, 16]) if quick else ([32, 64, 128], [64, 128, 256]))),
        "accuracy": lambda: accuracy.run(quick),
    }
    qef.show_config()
    print(f"{platform.machine()}, {os.cpu_count()} cores; NumPy {np.__version__}, SciPy {scipy.__version__}")
    # Speeds are reported and never fail the run; a wrong number does.
    return int(False in [parts[name]() for name in options.parts or speed])


if __name__ == "__main__":
    sys.exit(main())
