"""The user's environments: what was given, how it is played, and the pools that play it."""
