"""The values, errors, ranks and threads that all layers share. No algorithm lives here."""
