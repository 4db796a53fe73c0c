"""The numerical form of a transfer on the imaginary axis: plain arrays, up to infinite frequency.

It has the singular values of T(iw), but each row and column may have lost a delay.
"""

from dataclasses import dataclass, field

import jax

from tdsjax.model.forms import Array, Kernel, Wiring


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Rows p(x) exp(-s h) times kernels, where x is s or 1 / s, and how they make a transfer.

    By default the rows are added up, to a denominator and then the numerator of each entry. Row 0
    then has no delay and no kernel.

    Attributes:
        coefs: Shape (rows, powers, functions). With a wiring or matrices there is one function.
        rounding: Bounds on the errors that multiplying out left in the coefficients.
        wiring: If given, it computes the denominator and the numerators from the rows; or
            the factors of one entry, if it has their powers.
        matrices: If given, the transfer is a block of the inverse of sum_j row_j matrices[j]: its
            last rows, and the columns just before as many last ones.
    """

    coefs: Array
    rounding: Array
    delays: Array
    kernels: tuple[tuple[Kernel, ...], ...]
    wiring: Wiring | None = field(metadata={"static": True})
    matrices: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TransferForm:
    """A transfer of the given ``shape``, in two ways.

    Attributes:
        near: T, in powers of s.
        far: T / s^excess, in powers of 1 / s.
        bases: Delays that vary independently: far.delays[j] = sum_a ties[j][a] * bases[a].
        durations: Those that must not be negative.
    """

    near: Table
    far: Table
    bases: Array
    durations: Array
    ties: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    shape: tuple[int, int] = field(metadata={"static": True})
    excess: int = field(metadata={"static": True})

    @property
    def is_real(self) -> bool:
        """Whether the gain is the same at w and -w."""
        return not any(x.dtype.kind == "c" for x in jax.tree.leaves(self))
