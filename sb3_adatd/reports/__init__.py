"""Text, figures and TensorBoard events, drawn from results."""
