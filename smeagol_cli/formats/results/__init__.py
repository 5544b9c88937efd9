"""The files that an imaging run leaves: movie, ground truth and record."""
