"""Error rates with their uncertainty."""

import math
from typing import Any

_Z95 = 1.959963984540054


def interval(errors: float, trials: float) -> list[float] | None:
    """Wilson's 95% interval for independent trials, or None without any. SciPy's takes only whole counts."""
    if not trials:
        return None
    centre = errors + _Z95**2 / 2
    reach = _Z95 * math.sqrt(errors * (trials - errors) / trials + _Z95**2 / 4)
    low, high = (centre - reach) / (trials + _Z95**2), (centre + reach) / (trials + _Z95**2)
    return [low if errors else 0.0, high if errors < trials else 1.0]


def rate_fields(name: str, errors_name: str, errors: int, trials_name: str, trials: int) -> dict[str, Any]:
    """A rate as the summary gives it: with its interval and the two counts behind it."""
    return {
        name: errors / trials if trials else None,
        f"{name}_interval": interval(errors, trials),
        errors_name: errors,
        trials_name: trials,
    }
