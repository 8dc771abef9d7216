"""Adaptive-multilevel BDDC on arrays spread over ranks. Nothing here knows DOLFINx."""
