"""The DOLFINx side: forms, cells and their matrices. Nothing here knows BDDC."""
