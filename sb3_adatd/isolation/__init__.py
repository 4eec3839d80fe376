"""Copying objects, and running functions on the copies in other processes. It knows nothing of what it runs."""
