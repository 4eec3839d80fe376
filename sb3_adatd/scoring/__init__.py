"""From a critic and its transitions to the numbers that are reported, on arrays alone."""
