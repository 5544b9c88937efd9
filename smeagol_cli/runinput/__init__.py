"""Runinputs: reading, overriding, validating and writing them."""
