"""The paper's method: from elements and their values, make factors or say why not.

It knows neither DOLFINx nor PETSc, never tries again, and remembers no decision.
"""
