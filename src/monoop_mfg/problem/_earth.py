"""Longitude and latitude as a plane, and back."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

_EQUATOR, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84, in metres.
_MEAN_RADIUS = 6_371_008.8
_METRES = {"m": 1.0, "km": 1000.0}
_KILOMETRES_FROM = 2000.0  # In metres from the centre.
AZIMUTHAL, CYLINDRICAL = "azimuthal equidistant", "equirectangular"
SPHERICAL = "azimuthal equidistant on a sphere"  # That of files in format 1, whose labels name none.


def _directions(lon: np.ndarray, lat: np.ndarray) -> Float[np.ndarray, "... 3"]:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([(ring := np.cos(lat)) * np.cos(lon), ring * np.sin(lon), np.sin(lat)], -1)


@dataclasses.dataclass(frozen=True)
class Plane:
    """Distances east and north of a centre, on the ellipsoid's two radii of curvature there."""

    lon: float
    lat: float
    unit: str = "m"
    projection: str = AZIMUTHAL

    @staticmethod
    def around(lon: np.ndarray, lat: np.ndarray, projection: str = AZIMUTHAL) -> "Plane":
        points = _directions(lon, lat)
        x, y, z = (axis.min() + axis.max() for axis in points.T)
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(5)
        plane = Plane(float(centre[0]), float(centre[1]), "m", projection)
        if (points @ plane._axes[2]).min() < 0:
            raise ValueError(
                "the positions cover more than a hemisphere, which no flat map holds: select a region first"
            )
        reach = _MEAN_RADIUS * np.abs(points @ plane._axes[:2].T).max()
        return dataclasses.replace(plane, unit="km") if reach > _KILOMETRES_FROM else plane

    @staticmethod
    def of(labels: dict[str, str]) -> "Plane | None":
        """That which `labels` describe, if any."""
        centre = re.fullmatch(r"longitude (-?[\d.e+-]+), latitude (-?[\d.e+-]+)", labels.get("centre", ""))
        if centre is None or labels.get("length") not in _METRES:
            return None
        return Plane(float(centre[1]), float(centre[2]), labels["length"], labels.get("projection", SPHERICAL))

    @property
    def labels(self) -> dict[str, str]:
        centre = f"longitude {self.lon}, latitude {self.lat}"
        return {"x": "east", "y": "north", "length": self.unit, "centre": centre, "projection": self.projection}

    @property
    def _radii(self) -> np.ndarray:
        if self.projection == SPHERICAL:
            return np.full(2, _MEAN_RADIUS)
        square = _FLATTENING * (2 - _FLATTENING)
        bulge = 1 - square * np.sin(np.radians(self.lat)) ** 2
        return _EQUATOR / np.sqrt(bulge) * np.array([1, (1 - square) / bulge])

    @property
    def _axes(self) -> Float[np.ndarray, "3 3"]:
        """East, north and up."""
        return _directions(np.add(self.lon, [90, 0, 0]), np.array([0, self.lat + 90, self.lat]))

    @property
    def _per_degree(self) -> np.ndarray:
        return np.radians(self._radii * [np.cos(np.radians(self.lat)), 1]) / _METRES[self.unit]

    def flat(self, lon: np.ndarray, lat: np.ndarray) -> Float[np.ndarray, "... 2"]:
        if self.projection == CYLINDRICAL:
            return np.stack([(lon - self.lon + 180) % 360 - 180, lat - self.lat], -1) * self._per_degree
        local = _directions(lon, lat) @ self._axes.T
        angle = np.arctan2(np.hypot(local[..., 0], local[..., 1]), local[..., 2])
        return self._radii * local[..., :2] / np.sinc(angle / np.pi)[..., None] / _METRES[self.unit]

    def degrees(self, points: Float[np.ndarray, "... 2"]) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of points in the plane."""
        if self.projection == CYLINDRICAL:
            lon, lat = np.moveaxis(points / self._per_degree + (self.lon, self.lat), -1, 0)
            return np.asarray((lon + 180) % 360 - 180), np.asarray(lat)
        arcs = points * _METRES[self.unit] / self._radii
        angle = np.linalg.norm(arcs, axis=-1, keepdims=True)
        x, y, z = np.moveaxis(np.concatenate([arcs * np.sinc(angle / np.pi), np.cos(angle)], -1) @ self._axes, -1, 0)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def note(self, points: Float[np.ndarray, "rows 2"]) -> str:
        """How these points of the plane were made."""
        if self.projection == CYLINDRICAL:
            stretch = np.abs(np.cos(np.radians(self.lat)) / np.cos(np.radians(self.degrees(points)[1])) - 1).max()
        else:
            stretch = 1 / np.sinc(np.hypot(*points.T).max() * _METRES[self.unit] / _MEAN_RADIUS / np.pi) - 1
        place = f"{self.unit} east and north of {self.labels['centre']}"
        return f"Projected to {place}; distances are stretched by up to about {stretch:.1%}"
