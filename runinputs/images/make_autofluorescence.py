"""Writes autofluorescence.tif: a synthetic stand-in for a recording of an unlabelled E. coli cell."""

from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

FRAMES, HEIGHT, WIDTH, PIXEL_SIZE = 64, 28, 42, 80
RADIUS, HALF_CYLINDER, ROTATION = 500, 850, np.radians(20)  # nm, and as the runinput places the cell
PHOTONS_AROUND, PHOTONS_FROM_CELL = 0.7, 2.5  # per pixel and frame
GAIN, OFFSET, READ_NOISE = 40, 100, 4


def mean_photons():
    """The cell glows in proportion to its thickness."""
    rows, columns = np.indices((HEIGHT, WIDTH))
    x, y = (columns - (WIDTH - 1) / 2) * PIXEL_SIZE, (rows - (HEIGHT - 1) / 2) * PIXEL_SIZE
    along, across = x * np.cos(ROTATION) + y * np.sin(ROTATION), y * np.cos(ROTATION) - x * np.sin(ROTATION)
    from_axis = np.hypot(np.maximum(np.abs(along) - HALF_CYLINDER, 0), across)
    thickness = np.sqrt(np.maximum(1 - (from_axis / RADIUS) ** 2, 0))
    return PHOTONS_AROUND + PHOTONS_FROM_CELL * gaussian_filter(thickness, 1.5)


def recording(rng):
    photons = rng.poisson(mean_photons(), (FRAMES, HEIGHT, WIDTH))
    return np.rint(rng.normal(OFFSET + rng.gamma(photons, GAIN), READ_NOISE)).astype(np.uint16)


if __name__ == "__main__":
    path = Path(__file__).with_name("autofluorescence.tif")
    tifffile.imwrite(path, recording(np.random.default_rng(1)), compression="zlib")
