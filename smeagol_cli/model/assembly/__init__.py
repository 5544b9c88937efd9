"""Putting a Model together from the sections of a runinput and the contents of a model file."""
