"""`python deeptrack_case.py MOVIES`: runinputs/training.toml in andi-datasets, filmed by DeepTrack2."""

import sys

import numpy as np
from andi_datasets.models_phenom import models_phenom
from andi_datasets.utils_videos import transform_to_video

OPTICS = {"output_region": [0, 0, 100, 100], "NA": 1.4, "wavelength": 584e-9, "resolution": 80e-9}

if __name__ == "__main__":
    switching = np.array([[0.95, 0.05], [0.05, 0.95]])
    # Each state has a mean and a spread, in pixels and frames.
    coefficients, exponents = np.array([[1, 0], [0.05, 0]]), np.array([[0.7, 0], [0.4, 0]])
    for _ in range(int(sys.argv[1])):
        tracks, _ = models_phenom().multi_state(
            N=38, T=20, L=100, M=switching, Ds=coefficients, alphas=exponents
        )
        transform_to_video(
            tracks, optics_props=OPTICS, background_props={"background_mean": 1}, with_masks=True
        )
