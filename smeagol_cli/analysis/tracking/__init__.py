"""A baseline tracker, as functions of arrays: finding spots, fitting them and linking them."""
