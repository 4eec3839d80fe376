"""The steps of an evaluation. Each takes data and returns data, so any of them can run in another process."""
