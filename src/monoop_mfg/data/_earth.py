"""Longitude and latitude as a plane."""

import numpy as np
from jaxtyping import Float

_RADIUS = 6_371_008.8  # The Earth's mean, in metres.


def project(lon: np.ndarray, lat: np.ndarray) -> tuple[Float[np.ndarray, "rows 2"], tuple[float, float], float]:
    """Metres east and north of the points' centre, with true distances from it (azimuthal equidistant).

    Also returns that centre in degrees, and the most by which the projection stretches any other distance.
    """
    lon, lat = np.radians(lon), np.radians(lat)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    x, y, z = points.min(0) + points.max(0)
    centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(5)
    (sin_lon, sin_lat), (cos_lon, cos_lat) = np.sin(np.radians(centre)), np.cos(np.radians(centre))
    east, north = [-sin_lon, cos_lon, 0], [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    plane = points @ np.transpose([east, north])
    angle = np.arctan2(np.hypot(*plane.T), points @ [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
    if angle.max() > np.pi / 2:
        raise ValueError("the positions cover more than a hemisphere, which no flat map holds: select a region first")
    stretch = 1 / np.sinc(angle / np.pi)
    return _RADIUS * plane * stretch[:, None], (float(centre[0]), float(centre[1])), float(stretch.max() - 1)
