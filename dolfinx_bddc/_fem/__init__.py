"""From given DOLFINx forms to elements and their matrices. It neither searches nor knows BDDC.

An *element* is a list of nodes of any length, with a matrix on their dofs. A plain cell is one. So
is a cell with a slave of a multi-point constraint, whose list also has the masters.
"""
