"""Faithful copies of a user's objects, for this process or for another."""
