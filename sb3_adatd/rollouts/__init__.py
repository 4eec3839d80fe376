"""Playing an environment: choosing a strategy, opening it, and collecting its episodes."""
