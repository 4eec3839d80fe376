"""Value functions that learn from ``Transitions``, as scikit-learn estimators."""
