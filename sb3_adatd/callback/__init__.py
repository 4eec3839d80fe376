"""``PolicyEvaluator``: when to evaluate during training, and where each result goes."""
