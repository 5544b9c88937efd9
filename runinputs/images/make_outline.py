"""Write outline.tif, a synthetic stand-in for the segmentation of one flat cell, in pixels of 100 nm."""

from pathlib import Path

import numpy as np
import tifffile


def outline():
    y, x = np.indices((100, 140)) - np.array([49.5, 69.5])[:, None, None]
    angle = np.arctan2(y / 36, x / 54)
    edge = 1 + 0.16 * np.cos(3 * angle + 0.6) + 0.07 * np.sin(5 * angle)
    return (np.hypot(y / 36, x / 54) < edge).astype(np.uint8) * 255


if __name__ == "__main__":
    tifffile.imwrite(Path(__file__).with_name("outline.tif"), outline(), compression="zlib")
