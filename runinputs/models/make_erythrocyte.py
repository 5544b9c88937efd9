"""Writes erythrocyte.obj: a red blood cell's surface in nm, with its axis along y.

The shape is that of Evans and Fung, Microvascular Research 4:335 (1972).
"""

import math
from pathlib import Path

RADIUS = 3910
RINGS, SECTORS = 31, 48


def vertex(ring, sector):
    """Ring -1 is the middle of one face, and ring RINGS that of the other."""
    polar, around = math.pi * (ring + 1) / (RINGS + 1), 2 * math.pi * sector / SECTORS
    s = math.sin(polar)
    half_thickness = math.cos(polar) * (810 + 7830 * s**2 - 4390 * s**4) / 2
    return RADIUS * s * math.cos(around), half_thickness, RADIUS * s * math.sin(around)


def surface():
    """Vertices, and triangles that number them from 1."""
    numbers, triangles = {}, []

    def number(ring, sector):
        place = (ring, sector % SECTORS if 0 <= ring < RINGS else 0)
        return numbers.setdefault(place, len(numbers) + 1)

    for ring in range(-1, RINGS):
        for sector in range(SECTORS):
            a, b = number(ring, sector), number(ring, sector + 1)
            c, d = number(ring + 1, sector), number(ring + 1, sector + 1)
            triangles += [corners for corners in ((a, b, c), (b, d, c)) if len(set(corners)) == 3]
    return [vertex(*place) for place in numbers], triangles


if __name__ == "__main__":
    vertices, triangles = surface()
    lines = ["v {} {} {}\n".format(*map(round, point)) for point in vertices]
    lines += ["f {} {} {}\n".format(*corners) for corners in triangles]
    Path(__file__).with_name("erythrocyte.obj").write_text("".join(lines))
