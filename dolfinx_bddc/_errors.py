"""Everything the package raises."""


class BDDCError(Exception):
    """The base of every error of `dolfinx_bddc`. It is raised on all ranks at once."""


class NumericalError(BDDCError):
    """The matrix's values are at fault, so a Newton solver may cut its step and try again."""


class BreakdownError(NumericalError):
    """A factorisation met a pivot that is not positive."""
