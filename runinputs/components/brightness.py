"""A template for [brightness]."""

import numpy as np


class LogNormal:
    """Brightness whose logarithm is normally distributed between molecules."""

    def __init__(self, median: float, log_sd: float = 0.3) -> None:
        self.median, self.log_sd = median, log_sd

    def rates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Photons per second, for each of `count` new molecules."""
        return self.median * rng.lognormal(0, self.log_sd, count)
