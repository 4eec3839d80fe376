"""How a number is written in a finding."""

_FEWEST_TO_ROUND = 1000
_MOST_TO_SPELL_OUT = 1e9


def number(value: float) -> str:
    """Four digits, and no exponent for thousands and millions."""
    if _FEWEST_TO_ROUND <= abs(value) < _MOST_TO_SPELL_OUT:
        return f"{value:,.0f}"
    return f"{value:.4g}"
