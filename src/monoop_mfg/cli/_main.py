"""Arguments and exit codes."""

import argparse
import contextlib
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled._store import turned_off
from ..study._guess import FURTHER
from ..unknowns._unknowns import NAMES
from . import _commands
from ._fitting import invert_files

_NEGATIVE = r"-(\d+\.\d*|\.?\d+)[eE][-+]?\d+|-\d+\."


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _column(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must read ROLE=NAME, as time=when does")
    return role, name or None


def _layer(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    return (name, Path(path)) if equals and not Path(text).exists() else (Path(text).stem, Path(text))


def _add_model(command: Any) -> None:
    add = command.add_argument_group("the map").add_argument
    files: dict[str, Any] = dict(type=_layer, action="append", default=[], metavar="[NAME=]FILE")
    add("--layer", dest="layers", **files, help="a raster in which log(mobility) is linear; it gets a coefficient")
    add("--classes", **files, help="a raster of whole codes, such as land cover; each gets a coefficient")
    add("--no-remainder", dest="remainder", action="store_false", default=None, help="add no smooth map to the layers")
    add("--edges", action=argparse.BooleanOptionalAction, help="let the map jump (default: if the data call for it)")
    add("--try", dest="terms", nargs="*", choices=FURTHER, help="further terms (default: those that show a sign)")


def _add_reading(command: Any) -> None:
    command.add_argument(
        "file", type=Path, nargs="+", help="tracks (CSV, Excel, GPX, ...) or snapshots (NumPy, MATLAB, NetCDF, TIFF)"
    )
    add = command.add_argument_group("reading tracks").add_argument
    roles = "ROLE is id, time, date, x, y, z, lon, lat or group; NAME is a name, a number from 1, or nothing"
    add("--column", dest="columns", type=_column, action="append", metavar="ROLE=NAME", help=roles)
    add("--frame-rate", type=float, metavar="RATE", help="frames a second, if the file does not say")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or , if numbers like 1,234 leave it open")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--encoding", metavar="NAME", help="of the text, if the guess misspells names")
    add = command.add_argument_group("reading snapshots").add_argument
    add("--variable", metavar="NAME", help="the array of densities, if there are several")
    add("--axes", metavar="ORDER", help="of that array, such as yxt (default: txy)")
    add("--times", type=float, nargs="+", metavar="TIME", help="of each snapshot (default: from the file, or 0 to 1)")


def _add_fitting(command: Any) -> None:
    add = command.add_argument_group("the scene").add_argument
    add("--window", type=_number_or_text, nargs=2, metavar=("START", "END"), help="times, frames or ISO timestamps")
    add("--bounds", type=float, nargs="+", metavar="EDGE", help="the box: XMIN XMAX YMIN YMAX")
    walls = "a box that nobody enters, or one file of walls: WKT, GeoJSON, an image, or JuPedSim's"
    add("--wall", dest="walls", type=_number_or_text, nargs="+", action="append", metavar="EDGE", help=walls)
    add("--periodic", nargs="*", choices="xyz", metavar="AXIS", help="join the sides of x, y or z (default: of all)")
    add("--cells", type=int, metavar="N", help="along the longest side (default: by the agents, or an array's own)")
    add("--steps", type=int, metavar="N", help="time steps (default: by the cells or the snapshots)")
    add("--order", type=int, choices=(1, 2), help="of the scheme (default: 2; 1 is the paper's, and less accurate)")
    add("--smoothing", type=float, metavar="CELLS", help="of the counts from tracks (default: chosen from the agents)")
    add("--hold", action="store_true", default=None, help="hold agents in place beyond their tracks; fit snapshots")
    add("--no-split", dest="split", action="store_false", default=None, help="keep opposing flows in one game")
    add = command.add_argument_group("the fit").add_argument
    add("--unknown", nargs="+", choices=NAMES, help="default: the mobility, and what else the data call for")
    add("--mobility", type=float, metavar="VALUE", help="a known constant mobility")
    add(
        "--entropy",
        type=float,
        metavar="WEIGHT",
        help="the unit of the mobility (default: 0.1 / horizon; for snapshots 0.01)",
    )
    add(
        "--terminal",
        type=float,
        metavar="WEIGHT",
        help="inf makes the last snapshot binding (default: inf; for snapshots of tracks 1)",
    )
    add("--congestion", type=float, metavar="WEIGHT", help="default: chosen from a film; for tracks 0")
    add("--diffusion", type=float, metavar="RATE", help="default: from the scatter of tracks, or chosen from a film")
    add("--fit-every", type=int, metavar="N", help="fit every Nth snapshot, no velocities, and test on the rest")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="monoop-mfg", description="Recover a mobility map from observed movement.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="recover a known map from noisy snapshots; print the error, draw it")
    demo.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: a new folder, monoop-demo)")
    demo.set_defaults(run=_commands.demo)

    inspect = commands.add_parser("inspect", help="show what is read from a file: columns, agents, time span, bounds")
    _add_reading(inspect)
    inspect.set_defaults(run=_commands.inspect)

    invert = commands.add_parser("invert", help="turn tracks or snapshots into a saved fit, pictures and a summary")
    invert.add_argument("--out", type=Path, metavar="DIR", required=True, help="where to write, and to resume from")
    _add_reading(invert)
    _add_fitting(invert)
    _add_model(invert)
    invert.set_defaults(run=invert_files)

    for command in (demo, invert):
        command.add_argument("--overwrite", action="store_true", help="replace the results already in DIR")
        command.add_argument(
            "--no-cache", dest="cache", action="store_false", help="neither read nor keep compiled code"
        )

    theorems = commands.add_parser("theorems", help="check the paper's statements, and print their margins")
    theorems.add_argument("--only", nargs="+", metavar="NAME", help="the statements to check (default: all)")
    theorems.add_argument("--seed", type=int, default=0, help="of the random programmes and the searches")
    theorems.add_argument("--step", type=float, default=1.0, help="the resolvent parameter (default: 1)")
    theorems.set_defaults(run=_commands.theorems)
    return parser


def _box(flag: str, edges: list[Any]) -> Any:
    if len(edges) == 1 and isinstance(edges[0], str):
        return edges[0]
    if len(edges) % 2 or any(isinstance(edge, str) for edge in edges):
        raise ValueError(f"{flag} takes two numbers an axis: XMIN XMAX YMIN YMAX")
    return np.reshape(edges, (-1, 2))


def _tidy(options: Any) -> argparse.Namespace:
    """Put the options in the form that the library takes."""
    if getattr(options, "columns", None):
        options.columns = dict(options.columns)
    if getattr(options, "bounds", None):
        options.bounds = _box("--bounds", options.bounds)
    if getattr(options, "walls", None):
        options.walls = [_box("--wall", edges) for edges in options.walls]
    if (axes := getattr(options, "periodic", None)) is not None:
        options.periodic = "".join(axes) or True
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 for a failed computation or a refuted statement, 2 for bad input, and 3 if results
    were written but the fit did not converge."""
    # Older versions of argparse take -1e6 for an option, unless it holds a space.
    arguments = [
        " " * bool(re.fullmatch(_NEGATIVE, word)) + word for word in (sys.argv[1:] if arguments is None else arguments)
    ]
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names from a file must not stop a terminal that lacks their letters.
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), contextlib.nullcontext() if getattr(options, "cache", True) else turned_off():
            warnings.filterwarnings("ignore", "invert: |read_tracks: |Glyph ")  # The summary says the first two.
            return options.run(_tidy(options))
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        print(f"monoop-mfg: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, RuntimeError) else 2
    except KeyboardInterrupt:
        resumes = options.run is invert_files
        print("monoop-mfg: interrupted" + ". The same command resumes the fit." * resumes, file=sys.stderr)
        return 130
