"""A state-space model held whole in the variables of a .mat or .npz file."""

import re
from typing import Any

import numpy as np

from tdsjax.front.model_files.archives import Archive, numbers
from tdsjax.front.model_files.leftovers import check_leftovers, check_ports, check_timing
from tdsjax.front.model_files.linear import Delayed, linear_model
from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.system import System
from tdsjax.numerics.errors import TdsError

_DELAYS = ("delays", "hA", "tau", "h")


def model_in_archive(archive: Archive, has_ports: bool) -> tuple[System | Transfer, dict[str, Any]]:
    """Each nonzero delay becomes a parameter, so that an analysis can vary it.

    B, C and D are read with `has_ports`, and in a descriptor model.
    """
    check_timing(archive.variables)
    reader = _Reader(archive)
    matrices = reader.matrices("A")
    if not matrices:
        raise TdsError(
            f"The file holds {archive.listing()}, but no A or A0, A1, ... Rename the state "
            "matrices, or list them in a TOML model."
        )
    starts_undelayed = not archive.variables.keys().isdisjoint({"A", "A0", "A_0"})
    stored = next((name for name in _DELAYS if name in reader.unused), None)
    check_ports(reader.rest(), len(matrices[0]), len(matrices) == 1, stored)
    delays = reader.delays(_DELAYS, len(matrices), "tau", starts_undelayed)
    neutral = None
    if terms := reader.matrices("H"):
        neutral = Delayed(
            terms, reader.delays(("neutral_delays", "hH"), len(terms), "sigma", False)
        )
    size, mass = len(matrices[0]), reader.mass()
    check_leftovers(reader.rest(), size, reader.values.values())
    ports = reader.ports(size) if has_ports or mass is not None else {}
    return linear_model(mass, Delayed(matrices, delays), neutral, ports), reader.values


class _Reader:
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.unused = {
            name for name, value in archive.variables.items() if 0 not in np.shape(value)
        }
        self.values: dict[str, float] = {}

    def rest(self) -> dict[str, Any]:
        return {name: self.archive.variables[name] for name in sorted(self.unused)}

    def take(self, name: str) -> np.ndarray:
        self.unused.remove(name)
        return numbers(self.archive.variables[name], name)

    def mass(self) -> np.ndarray | None:
        """E, unless it is the identity."""
        if "E" not in self.unused:
            return None
        mass = np.atleast_2d(self.take("E"))
        return None if np.array_equal(mass, np.eye(len(mass))) else mass

    def ports(self, size: int) -> dict[str, Delayed]:
        """Those of B, C and D that are there; none without both B and C."""
        names = {
            x: [n for n in self.unused if re.fullmatch(rf"{x}(_?[0-9]+|d)?", n)] for x in "BCD"
        }
        if not (names["B"] and names["C"]):
            return {}
        return {letter: self.port(letter, own, size) for letter, own in names.items() if own}

    def port(self, letter: str, names: list[str], size: int) -> Delayed:
        stored, variables = f"h{letter}", self.archive.variables
        if names == [letter] and np.ndim(variables[letter]) == 3:
            matrices = self.layers(letter, np.size(variables.get(stored, 0)), size)
        else:
            matrices = self.matrices(letter)
        if stored in self.unused:
            return Delayed(matrices, self.delays((stored,), len(matrices), stored, False))
        if len(matrices) > 1 or names[0] not in (letter, f"{letter}0", f"{letter}_0"):
            raise TdsError(
                f"{', '.join(sorted(names))} could be delayed terms or separate channels. Give a "
                f"delay for each matrix in h{letter}, or join the channels in one {letter}."
            )
        return Delayed(matrices, [0.0])

    def layers(self, name: str, count: int, size: int) -> list[np.ndarray]:
        """A 3-D array of matrices that need not be square, split where the sizes fit."""
        array, side = self.take(name), {"B": 1, "C": 2}.get(name)
        ways = {axis: np.moveaxis(array, axis, 0) for axis in (0, 2)}
        fits = [
            a for a, x in ways.items() if len(x) == count and (not side or x.shape[side] == size)
        ]
        axis = fits[0] if len(fits) == 1 else self.archive.stacking_axis
        if axis is None:
            raise _ambiguous(name, array)
        return list(ways[axis])

    def matrices(self, letter: str) -> list[np.ndarray]:
        matches = (re.fullmatch(rf"{letter}_?([0-9]+)", name) for name in sorted(self.unused))
        numbered = sorted((int(found[1]), found[0]) for found in matches if found)
        indices, names = [index for index, _ in numbered], [name for _, name in numbered]
        has_plain = letter in self.unused
        if has_plain and not names and f"{letter}d" in self.unused:
            indices, names = [1], [f"{letter}d"]
        first = 1 if has_plain or 0 not in indices else 0
        if indices != list(range(first, first + len(indices))):
            raise TdsError(
                f"The order of {', '.join([letter] * has_plain + names)} is unclear. "
                f"Name them {letter}0, {letter}1, ... with no gap or repeat."
            )
        stack = self.stack(letter) if has_plain else []
        return stack + [np.atleast_2d(self.take(name)) for name in names]

    def stack(self, name: str) -> list[np.ndarray]:
        value = self.archive.variables[name]
        if isinstance(value, np.ndarray) and value.dtype == object:
            self.unused.remove(name)
            # MATLAB counts the cells down the columns.
            return [numbers(cell, f"A cell of {name}") for cell in value.ravel(order="F")]
        array = self.take(name)
        if array.ndim != 3:
            return [np.atleast_2d(array)]
        first, middle, last = array.shape
        axis = self.archive.stacking_axis if first == middle == last > 1 else 2 * (middle != last)
        if axis is None:
            raise _ambiguous(name, array)
        return list(np.moveaxis(array, axis, 0))

    def delays(
        self, spellings: tuple[str, ...], count: int, stem: str, may_start_undelayed: bool
    ) -> list[float | str]:
        stored = [name for name in spellings if name in self.unused]
        if len(stored) > 1:
            raise TdsError(f"Both {stored[0]} and {stored[1]} could be the delays. Keep one.")
        if not stored:
            names = _names(stem, count - may_start_undelayed)
            for number, name in enumerate(names, 1):
                for spelling in (name, f"{stem}{number}", f"{stem}_{number}"):
                    if spelling in self.unused and name not in self.values:
                        self.values[name] = self.vector(spelling, [1])[0]
            return [0.0, *names] if may_start_undelayed else [*names]
        lengths = self.vector(stored[0], [count, count - may_start_undelayed])
        if len(lengths) < count:
            if 0 in lengths:
                raise TdsError(f"{stored[0]} lacks an entry. Give a delay for each matrix.")
            lengths.insert(0, 0.0)
        delayed = [position for position, length in enumerate(lengths) if length]
        named = dict(zip(delayed, _names(stem, len(delayed)), strict=True))
        self.values |= {name: lengths[position] for position, name in named.items()}
        return [named.get(position, 0.0) for position in range(count)]

    def vector(self, name: str, sizes: list[int]) -> list[float]:
        array = self.take(name).squeeze()
        if array.ndim > 1 or array.size not in sizes or np.iscomplexobj(array):
            raise TdsError(
                f"{name} has {array.size} entries where {sizes[0]} real ones in a row are needed. "
                "Give a delay for each matrix."
            )
        return array.ravel().tolist()


def _ambiguous(name: str, array: np.ndarray) -> TdsError:
    return TdsError(
        f"{name} has the shape {array.shape}, so the axis that counts its matrices is "
        f"ambiguous. Save them apart, as {name}0, {name}1, ..."
    )


def _names(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{number}" for number in range(1, count + 1)]
