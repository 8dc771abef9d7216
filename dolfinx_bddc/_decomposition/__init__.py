"""Subdomains, and the globs between them. It knows nothing of values."""
