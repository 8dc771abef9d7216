"""What a set-up built, as a table and as pictures."""
