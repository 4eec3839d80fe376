"""An agent: how it is loaded, what it sees, how it acts, and what its own critic means."""
