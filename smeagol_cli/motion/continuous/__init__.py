"""The engine for models with shapes and no lattice, whose molecules move in continuous space."""
