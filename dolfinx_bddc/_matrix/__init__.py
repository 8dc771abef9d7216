"""Reading an assembled PETSc matrix: its arrays, its type, its fields, and the map of its rows."""
