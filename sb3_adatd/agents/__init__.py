"""An agent: what it sees, how it acts, and what its own critic means."""
