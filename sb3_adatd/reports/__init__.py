"""Text, figures and TensorBoard events, drawn from plain data."""
