"""Zips, statistics and RL Zoo folders, read without running code."""
