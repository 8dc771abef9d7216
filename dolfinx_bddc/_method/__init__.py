"""The steps of the method, each beside its own loops. It knows neither DOLFINx nor PETSc."""
