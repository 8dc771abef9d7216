"""Iterations as the contrast and Poisson's ratio grow, beside GAMG with rigid modes."""

import argparse

import measure
from measure import gallery
from petsc4py import PETSc


def iterations(solver: str, problem: gallery.Problem, norm: str) -> str:
    linear = measure.assembled(solver, "plain", problem, ksp_norm_type=norm, ksp_max_it=500)
    result = measure.solve(linear)
    if "failure" not in result:
        return str(result["iterations"])
    return "over 500" if result["iterations"] == 500 else "breaks down"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=192)
    size = parser.parse_args().size
    sweeps = {
        "contrast of `fibres`": (gallery.fibres, [1, 1e2, 1e4, 1e6, 1e8, 1e9]),
        "ν of `rubber`": (gallery.rubber, [0.3, 0.45, 0.49, 0.499, 0.4999, 0.49999]),
    }
    for title, (make, values) in sweeps.items():
        problems = [make(size, value) for value in values]
        PETSc.Sys.Print(f"| {title} |", *(f"{value:g} |" for value in values))
        PETSc.Sys.Print("|---|" + "--:|" * len(values))
        for solver in ("bddc", "gamg"):
            for norm in ("preconditioned", "unpreconditioned"):
                counts = (f"{iterations(solver, problem, norm)} |" for problem in problems)
                PETSc.Sys.Print(f"| {solver}, {norm} norm |", *counts)
        PETSc.Sys.Print("")


if __name__ == "__main__":
    main()
