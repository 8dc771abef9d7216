"""Compiled dense and sparse linear algebra. It knows nothing of BDDC or MPI."""
