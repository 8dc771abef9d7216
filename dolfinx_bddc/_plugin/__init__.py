"""The PETSc side: the Python preconditioner protocol, options and reports."""
