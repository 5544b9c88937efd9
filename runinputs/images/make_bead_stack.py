"""Writes bead_stack.tif: a synthetic stand-in for a z-stack of a bead, taken through a cylindrical lens."""

from pathlib import Path

import numpy as np
import tifffile

PLANES, SIDE, PIXEL_SIZE, PLANE_SPACING = 31, 51, 40, 50  # Sizes are odd, so that the bead is in the middle.
WAVELENGTH, APERTURE, N_IMMERSION = 584, 1.3, 1.5
FOCAL_OFFSET = 200  # nm: the spot is narrowest along x this far above the focus, and along y as far below.
PHOTONS_IN_FOCUS = 500_000
GRID = 256


def intensities():
    """The squared Fourier transform of the pupil, for each height of the bead."""
    sines = np.fft.fftfreq(GRID, PIXEL_SIZE) * WAVELENGTH
    along_x, along_y = np.meshgrid(sines**2, sines**2)
    axial = np.sqrt(np.maximum(N_IMMERSION**2 - along_x - along_y, 0))
    heights = (np.arange(PLANES)[:, None, None] - PLANES // 2) * PLANE_SPACING
    path = heights * axial + FOCAL_OFFSET * (along_x - along_y) / (2 * N_IMMERSION)
    pupil = (along_x + along_y <= APERTURE**2) * np.exp(2j * np.pi * path / WAVELENGTH)
    centred = np.roll(np.abs(np.fft.fft2(pupil)) ** 2, SIDE // 2, axis=(1, 2))
    return centred[:, :SIDE, :SIDE]


if __name__ == "__main__":
    light = intensities()
    photons = np.random.default_rng(1).poisson(light * PHOTONS_IN_FOCUS / light[PLANES // 2].sum())
    tifffile.imwrite(
        Path(__file__).with_name("bead_stack.tif"), photons.astype(np.uint16), compression="zlib"
    )
