"""Arrays, errors, ranks, threads and elements. No algorithm lives here."""
