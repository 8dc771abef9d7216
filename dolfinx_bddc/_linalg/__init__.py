"""Compiled dense and sparse linear algebra, which knows nothing of BDDC or MPI."""
