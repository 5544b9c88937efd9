"""A template for [photophysics]. It need not be a Markov chain. Times are in seconds."""

from typing import Any

import numpy as np


class PowerLawBlinking:
    """Exponential bright spells and power-law dark ones. Each bright spell may end in bleaching."""

    def __init__(
        self,
        bright_time: float = 0.1,
        shortest_dark: float = 0.01,
        exponent: float = 1.5,
        bleaching: float = 0.3,
    ) -> None:
        self.bright_time, self.shortest_dark = bright_time, shortest_dark
        self.exponent, self.bleaching = exponent, bleaching

    def history(
        self, activated: float, clock: Any, intensity: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One molecule's spells from activation to bleaching: their durations, and their emission levels."""
        bright_spells = rng.geometric(self.bleaching)
        durations, levels = np.empty(2 * bright_spells - 1), np.zeros(2 * bright_spells - 1)
        durations[::2], levels[::2] = rng.exponential(self.bright_time / intensity, bright_spells), 1
        durations[1::2] = self.shortest_dark * (1 + rng.pareto(self.exponent - 1, bright_spells - 1))
        return durations, levels
