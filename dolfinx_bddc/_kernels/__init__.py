"""Compiled loops over flat arrays. Nothing here knows MPI, PETSc or DOLFINx."""
