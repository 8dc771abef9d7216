"""The figures in the seven tables of Sousedík and Mandel, "On Adaptive-Multilevel BDDC"."""

from math import inf
from typing import NamedTuple


class Case(NamedTuple):
    levels: int
    constraints: str = "c"
    tau: float = inf


RESULTS: dict[Case, tuple[str, float, float | None, float, int]] = {
    Case(2): ("4794", 9.3, None, 18.41, 43),
    Case(2, "c+e"): ("13818", 26.9, None, 18.43, 32),
    Case(2, tau=10): ("4805", 9.4, 8.67, 8.34, 34),
    Case(2, tau=3): ("18110", 35.3, 2.67, 2.44, 15),
    Case(2, tau=2): ("18305", 35.7, 1.97, 1.97, 13),
    Case(3): ("4794 + 24", 1.0, None, 67.5, 74),
    Case(3, "c+e"): ("13818 + 48", 3.0, None, 97.7, 70),
    Case(3, tau=10): ("4805 + 34", 1.0, 84.97, 37.42, 60),
    Case(3, tau=3): ("18110 + 93", 3.9, 7.88, 3.11, 19),
    Case(3, tau=2): ("18305 + 117", 4.0, 3.84, 2.28, 15),
}
"""Coarse unknowns, relative coarse size, indicator, condition number and iterations."""

EIGENVALUES: dict[Case, dict[tuple[int, int], tuple[float, ...]]] = {
    Case(2): {
        (1, 2): (3.8, 2.4, 1.4, 1.3, 1.2, 1.1, 1.1, 1.1),
        (1, 49): (6.0, 3.5, 2.7, 1.4, 1.3, 1.1, 1.1, 1.1),
        (2, 3): (5.4, 2.6, 1.6, 1.3, 1.2, 1.1, 1.1, 1.1),
        (2, 50): (24.3, 18.4, 18.3, 16.7, 16.7, 14.7, 13.5, 13.1),
        (3, 4): (3.4, 2.4, 1.4, 1.3, 1.1, 1.1, 1.1, 1.1),
        (3, 51): (7.4, 4.6, 3.7, 1.7, 1.4, 1.3, 1.2, 1.1),
        (49, 50): (12.6, 5.1, 4.3, 1.9, 1.6, 1.3, 1.2, 1.2),
        (50, 51): (8.7, 4.8, 3.9, 1.8, 1.5, 1.3, 1.2, 1.2),
        (50, 98): (7.5, 4.6, 3.7, 1.7, 1.4, 1.3, 1.2, 1.1),
    },
    Case(3, tau=2): {
        (1, 2): (16.5, 9.0, 5.4, 2.6, 2.1, 1.4, 1.3, 1.3),
        (1, 4): (6.5, 4.7, 1.9, 1.7, 1.3, 1.2, 1.2, 1.1),
        (2, 3): (23.1, 9.4, 4.6, 3.2, 2.1, 1.6, 1.4, 1.3),
        (2, 5): (84.3, 61.4, 61.4, 55.9, 55.8, 49.3, 48.0, 46.9),
        (3, 6): (13.7, 8.8, 4.4, 2.2, 1.9, 1.4, 1.3, 1.2),
        (4, 7): (6.5, 4.7, 1.9, 1.7, 1.3, 1.2, 1.2, 1.1),
        (5, 6): (18.9, 13.1, 11.3, 3.8, 2.6, 2.1, 1.9, 1.5),
        (5, 8): (17.3, 12.9, 10.8, 3.6, 2.3, 2.0, 1.8, 1.4),
        (8, 9): (13.7, 8.8, 4.4, 2.2, 1.9, 1.4, 1.3, 1.2),
    },
    Case(3, tau=10): {
        (1, 2): (7.7, 4.5, 2.7, 1.6, 1.4, 1.2, 1.2, 1.1),
        (1, 4): (3.6, 3.0, 1.5, 1.5, 1.2, 1.2, 1.1, 1.1),
        (2, 3): (10.9, 4.8, 2.7, 1.7, 1.5, 1.2, 1.2, 1.1),
        (2, 5): (23.2, 17.2, 13.7, 13.7, 12.7, 12.4, 11.0, 10.9),
        (3, 6): (6.1, 4.2, 2.5, 1.5, 1.3, 1.2, 1.1, 1.1),
        (4, 7): (3.6, 3.0, 1.5, 1.5, 1.2, 1.2, 1.1, 1.1),
        (5, 6): (9.8, 6.2, 4.1, 2.1, 1.6, 1.5, 1.3, 1.2),
        (5, 8): (8.6, 5.9, 3.9, 2.0, 1.5, 1.4, 1.2, 1.2),
        (8, 9): (6.1, 4.2, 2.5, 1.5, 1.3, 1.2, 1.1, 1.1),
    },
}
"""The largest of some pairs of subdomains, on the case's last decomposed level."""

TABLES: dict[str, list[Case] | Case] = {
    "Two levels, not adaptive": [Case(2), Case(2, "c+e")],
    "Three levels, not adaptive": [Case(3), Case(3, "c+e")],
    "Eigenvalues on level 1 (the jagged edge is between 2 and 50)": Case(2),
    "Eigenvalues on level 2 with τ = 2 (the jagged edge is between 2 and 5)": Case(3, tau=2),
    "Eigenvalues on level 2 with τ = 10": Case(3, tau=10),
    "Two levels, adaptive": [Case(2, tau=tau) for tau in (inf, 10, 3, 2)],
    "Three levels, adaptive": [Case(3, tau=tau) for tau in (inf, 10, 3, 2)],
}
