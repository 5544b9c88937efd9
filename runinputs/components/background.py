"""A template for [background]."""

import numpy as np


class FlickeringGlow:
    """A soft glow in the middle of the image, whose strength varies from frame to frame."""

    def __init__(self, peak: float, flicker: float = 0.1) -> None:
        self.peak, self.flicker = peak, flicker

    def photons(self, time: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Mean photons at [row, column] in the frame that starts at `time`. smeagol adds the shot noise."""
        y, x = np.linspace(-1, 1, shape[0])[:, None], np.linspace(-1, 1, shape[1])
        return self.peak * rng.lognormal(0, self.flicker) * np.exp(-2 * (x**2 + y**2))
