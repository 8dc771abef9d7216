"""From a DOLFINx form to elements and their matrices. It knows nothing of BDDC."""
