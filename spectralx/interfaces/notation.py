"""Numbers, flags and users' labels as short texts."""

from typing import Any

import numpy as np

from spectralx.flags import Flag


def with_error(value: float, error: float) -> str:
    """Write 0.41620(12): two digits of the error, in units of the value's last digit."""
    if not (np.isfinite(value) and np.isfinite(error)):
        return "nan"
    if error == 0:
        return f"{value:.6g}(0)"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    leading = int(f"{max(abs(value), error):e}".partition("e")[2])
    if last > 0 or leading < -4:
        exponent = max(leading, last + 1)
        return f"{with_error(value / 10.0**exponent, error / 10.0**exponent)}e{exponent:+03d}"
    digits = f"{error:.1f}" if last == -1 else f"{error * 10.0**-last:.0f}"
    return f"{value:.{-last}f}({digits})"


def flag_names(flags: int) -> str:
    return " ".join(str(flag.name).lower() for flag in Flag(int(flags)))


def printable(label: Any) -> str:
    """Escape whatever a terminal would act on in a user's text."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))


def brief(values: Any) -> str:
    """Write a list, without its middle if it is long."""
    items = [
        f"{x:.6g}" if isinstance(x, float) else printable(x) for x in np.ravel(values).tolist()
    ]
    return ", ".join(items if len(items) <= 8 else [*items[:3], "...", *items[-2:]])


def span(values: Any) -> str:
    """Write one number, or the smallest and the largest."""
    low, high = np.nanmin(np.asarray(values)), np.nanmax(np.asarray(values))
    return (f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}").replace("inf", "∞")
