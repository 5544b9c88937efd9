"""Point-spread functions: where a photon lands, relative to where it was emitted."""
