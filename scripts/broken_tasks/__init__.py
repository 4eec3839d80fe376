"""Small tasks, each with one mistake, for the measurements and the tests of the task check."""
