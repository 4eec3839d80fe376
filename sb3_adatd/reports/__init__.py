"""An ``Evaluation`` as text, figures, TensorBoard events and files."""
