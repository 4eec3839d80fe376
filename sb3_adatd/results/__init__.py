"""A result as data: how it is computed, ranked, saved and read."""
