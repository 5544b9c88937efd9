"""The files of the reaction-diffusion stage."""
