"""Reading SBML, plain or in MesoRD's dialect, into a Model."""
