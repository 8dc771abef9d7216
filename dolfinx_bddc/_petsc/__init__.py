"""The preconditioner as PETSc sees it: its protocol, options, matrices and coarse solver."""
