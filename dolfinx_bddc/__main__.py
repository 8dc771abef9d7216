"""`python -m dolfinx_bddc`: print the versions for a bug report, compile, and check some solves."""

from ._selftest import main

main()
