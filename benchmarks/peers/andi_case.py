"""`python andi_case.py REPEATS`: the case of runinputs/fbm.toml in andi-datasets, in pixels and frames."""

import sys

import numpy as np
from andi_datasets.models_phenom import models_phenom

if __name__ == "__main__":
    switching = np.array([[0.95, 0.05], [0.05, 0.95]])
    # Each state has a mean and a spread.
    coefficients, exponents = np.array([[1, 0], [0.05, 0]]), np.array([[0.7, 0], [0.4, 0]])
    for _ in range(int(sys.argv[1])):
        models_phenom().multi_state(N=38, T=200, L=100, M=switching, Ds=coefficients, alphas=exponents)
