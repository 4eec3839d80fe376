"""Real simulators, each built as its own manual builds it for SB3."""
