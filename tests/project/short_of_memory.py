"""Solve on n by n squares while the last rank may grow by only a few megabytes, and then freely."""

from mpi4py import MPI

import resource
import sys
from pathlib import Path

import support
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
n = int(sys.argv[1])
support.solves(support.square(150))  # Kernels are loaded by LLVM, which aborts without memory.
case = support.square(n)
for method in ("cg", "preonly"):
    for share in (0.02, 0.1, 0.3, 0.6):
        problem = support.linear(case, ksp_type=method)
        problem.solver.setType("preonly")
        problem.solver.getPC().setType("none")
        problem.solve()
        ksp, b, x = support.solver_for(problem.A, support.options(ksp_type=method))
        problem.b.copy(b)
        used = resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[0])
        limits = resource.getrlimit(resource.RLIMIT_AS)
        if COMM.rank == COMM.size - 1:
            resource.setrlimit(resource.RLIMIT_AS, (used + int(share * 200 * x.size), limits[1]))
        try:
            ksp.solve(b, x)
            said = "It had enough."
        except PETSc.Error as error:
            said = str(error.__cause__)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        assert len(set(COMM.allgather(said))) == 1, said
        PETSc.Sys.Print(method, share, said)
        ksp.solve(b, x)
        assert ksp.reason > 0
        support.release_hand_built()
print("solved after all")
