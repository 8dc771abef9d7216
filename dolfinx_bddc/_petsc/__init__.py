"""PETSc's protocol: the callbacks of a preconditioner, its options, and PETSc's coarse solver."""
