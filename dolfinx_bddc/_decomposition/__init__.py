"""Subdomains and the globs between them, found without the matrix's values."""
