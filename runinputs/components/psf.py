"""A template for [psf]. Lengths are in nanometres."""

import numpy as np


class DoubleHelix:
    """Two Gaussian lobes, whose axis turns by 180 degrees over a height of `half_turn`."""

    def __init__(self, separation: float, sigma: float = 130, half_turn: float = 2000) -> None:
        self.separation, self.sigma, self.half_turn = separation, sigma, half_turn

    def displacements(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For rows of x, y, z where photons are emitted, rows of dx, dy to where they land. NaN loses one."""
        angles = np.pi * positions[:, 2] / self.half_turn
        lobes = rng.choice([-0.5, 0.5], len(positions)) * self.separation
        centres = np.column_stack([lobes * np.cos(angles), lobes * np.sin(angles)])
        return rng.normal(centres, self.sigma)
