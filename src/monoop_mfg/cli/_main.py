"""Arguments and exit codes."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import _commands


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="monoop-mfg", description="Recover a mobility map from observed movement.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="recover a known map from noisy snapshots; print the error, draw it")
    demo.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: a new folder, monoop-demo)")
    demo.set_defaults(run=_commands.demo)

    invert = commands.add_parser("invert", help="turn tracks into a map, a picture and a summary")
    invert.add_argument("file", type=Path, help="a CSV file with the columns id, time (or frame), x and y")
    invert.add_argument("--out", type=Path, metavar="DIR", required=True, help="where to write")
    invert.add_argument("--window", type=float, nargs=2, metavar=("START", "END"), help="times or frames to use")
    invert.add_argument("--bounds", type=float, nargs="+", metavar="EDGE", help="the box: XMIN XMAX YMIN YMAX")
    invert.add_argument("--cells", type=int, default=32, help="cells along the longest side (default: 32)")
    invert.add_argument("--steps", type=int, default=16, help="time steps (default: 16)")
    invert.add_argument("--smoothing", type=float, default=1.3, help="of the counts, in cells (default: 1.3)")
    invert.set_defaults(run=_commands.invert_file)

    for command in (demo, invert):
        command.add_argument("--overwrite", action="store_true", help="replace the results already in DIR")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, and 3 if results were written but the fit did not converge."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "invert: ")  # The summary says it.
            return 0 if options.run(options).converged else 3
    except (ValueError, OSError) as error:
        print(f"monoop-mfg: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("monoop-mfg: interrupted", file=sys.stderr)
        return 130
