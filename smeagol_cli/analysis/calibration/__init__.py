"""Measuring a microscope from its movies, and comparing two movies by the same measures."""
