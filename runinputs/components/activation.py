"""A template for [activation]. Times are in seconds, on the trajectories' clock."""

from typing import Any

import numpy as np


class RampedLaser:
    """The rate of activation rises in proportion to time, from 0 to `final_rate` at the end of the movie."""

    def __init__(self, final_rate: float) -> None:
        self.final_rate = final_rate

    def times(self, born: np.ndarray, clock: Any, rng: np.random.Generator) -> np.ndarray:
        """When each molecule activates, or inf for never. `clock` has start, end, frame_time and exposure."""
        slope = self.final_rate / (clock.end - clock.start)
        return clock.start + np.sqrt((born - clock.start) ** 2 + 2 * rng.exponential(size=len(born)) / slope)
