"""Why a march, a count, a search or a walk ended, and what the user can do about it."""

from enum import IntEnum

_AS_FACTORS = (
    "Rounding blurs roots that are close together in a sum of terms; write such a function as a "
    "product of factors, or as a matrix."
)


class Status(IntEnum):
    """Compiled loops carry the number; the host turns it into the message of a warning."""

    message: str

    def __new__(cls, value: int, message: str = "") -> "Status":
        member = int.__new__(cls, value)
        member._value_, member.message = value, message
        return member

    RUNNING = 0
    DONE = 1  # it reached its end, and bounds vouch for the result
    AT_START = 2  # there was nothing to do
    ON_ROOT = 3, "A root lies on the line, to within rounding. Move the line a little."
    ON_CHAIN = (
        4,
        "Roots accumulate on the line, in a neutral chain. Use tds.essential_abscissa to find it, "
        "and stay right of it.",
    )
    UNBOUNDED = (
        5,
        "No bound on the roots is known. Keep to values at which the coefficient of the highest "
        "power of s is not zero.",
    )
    NEGATIVE_DELAY = 6, "A delay is negative. Keep to values at which it is not."
    INVALID = 7, "A value is NaN, infinite or a negative delay. Check the parameters."
    OVERFLOW = (
        8,
        (
            "The function overflows or has no bound there. Move the line to the right, or start "
            "where the coefficient of the highest power of s is not zero."
        ),
    )
    STEP_LIMIT = (
        9,
        "The line has too many roots near it to be followed. Shorten the delays or the range, or "
        f"move the line to the right. {_AS_FACTORS}",
    )
    BLURRED = 10, _AS_FACTORS
    NEAR_CHAIN = (
        11,
        "A neutral chain is near the line, so that a root of very high frequency may have been "
        "missed. Use tds.roots in a bounded region to see the others.",
    )
    SAMPLED = (
        12,
        "The function is not a quasi-polynomial with an invertible leading coefficient and entries "
        "that have bounds, so it was only sampled, and sampling may miss a root. "
        "Distributed delays are certified if written with tds.uniform_kernel, "
        "tds.exponential_kernel or tds.gamma_kernel.",
    )
    FAR = (
        13,
        "Beyond that the roots come too close to the axis for the bounds to decide. Use "
        "tds.stability_intervals on a finite range for a certified answer.",
    )
    ACCUMULATING = (
        14,
        "Crossings of ever higher frequency accumulate there, as they do at a pole of a "
        "coefficient or where the highest power of s vanishes. End the range short of that point.",
    )
    ROUGH = (
        15,
        "The matrices have too many jumps, kinks or oscillations in a period, or are not finite. "
        "List jumps and kinks in breaks, and compute the matrices in double precision.",
    )
    UNRESOLVED = (
        16,
        "The solutions vibrate too often in one period or one delay to be resolved. Remove modes "
        "that are far faster than the rest, or shorten the period and the delays.",
    )
    SENSITIVE = (
        17,
        "Rounding blurs the multipliers, as it does where they coincide, where they are far below "
        "the largest, or where solutions swell and fade by many decades within a period.",
    )
    GAIN_BLURRED = (
        20,
        "Rounding blurs the gain, as it does at a pole very near the axis or where terms cancel. "
        "Write a model of high order as a product or a sum of modes, or in modal state-space form.",
    )
    GAIN_UNBOUNDED = (
        21,
        "The gain could not be bounded with a reasonable amount of work. It may stay at its "
        "greatest value over a wide band or for many phases of the delays, or have no limit at "
        "high frequency. A filter that rolls off helps.",
    )
