"""GPX. Each track is an agent."""

import collections
from typing import Any
from xml.parsers import expat

from .._source import RefusalError, Source
from ._sheet import Sheet

_GROWTH = 8


def read_gpx(source: Source) -> Sheet:
    import pandas as pd

    parser, inside, text = expat.ParserCreate(), [], []
    names, points, others = [], [], collections.Counter()

    def begin(tag: str, attributes: dict[str, str]) -> None:
        inside.append(tag := tag.rpartition(":")[2])
        text.clear()
        if tag == "trk":
            names.append("")
        elif tag == "trkpt":
            points.append([len(names) - 1, "", attributes.get("lon"), attributes.get("lat"), parser.CurrentLineNumber])
        elif tag in ("wpt", "rtept"):
            others["waypoints and points of routes"] += 1

    def end(_: str) -> None:
        if inside[-2:] == ["trk", "name"]:
            names[-1] = "".join(text).strip()
        elif inside[-2:] == ["trkpt", "time"]:
            points[-1][1] = "".join(text).strip()
        inside.pop()

    def refuse(*_: Any) -> None:
        raise RefusalError(f"{source} declares XML entities, which are not read: GPX needs none")

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = begin, end, text.append
    parser.EntityDeclHandler = refuse
    source.require_size(source.size, _GROWTH)
    with source.guarded("a GPX file"), source.open() as file:
        parser.ParseFile(file)
    if not points or not names:
        raise RefusalError(f"{source} is GPX, but holds no track, only {others.total()} waypoints or points of routes")
    counts = collections.Counter(names)
    names = [name if name and counts[name] == 1 else f"{name or 'track'} {k + 1}" for k, name in enumerate(names)]
    frame = pd.DataFrame([(names[k], *rest) for k, *rest, _ in points], columns=["track", "time", "lon", "lat"])
    notes = [f"GPX: {len(names)} track(s)", *(f"Skipped: {count} {kind}" for kind, count in others.items())]
    return Sheet.of(source, frame, [point[-1] for point in points], "line", notes=notes)
