"""The files and values that the commands take."""

import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from pennylane_ht.cli.arguments import DEVICE_NOISE, FOUND_SYMMETRIES, STANDARD_STREAM, tell
from pennylane_ht.core.connectivity import (
    CONNECTIVITY_NAMES,
    Connectivity,
    Wire,
    as_connectivity,
    canonical_name,
)
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.storage import read_text
from pennylane_ht.estimation.shadow import Shadow
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.interop.files import connectivity_in, hamiltonian_in
from pennylane_ht.interop.formats.terms import HamiltonianFile, parse_word
from pennylane_ht.interop.ht_grouper import read_ht_grouper
from pennylane_ht.plan import Plan

Saved: TypeAlias = Grouping | Plan | Noise | Shadow

# Each kind of saved file, by the text that marks it. A grouping with a damaged mark comes last.
_LOADERS: dict[str, Callable[[str], Saved]] = {
    r'"pennylane-ht plan"': Plan.load,
    r'"pennylane-ht noise"': Noise.load,
    r'"pennylane-ht shadow"': Shadow.load,
    r'"pennylane-ht grouping"|"checksum"': Grouping.load,
    r'"grouping"\s*:\s*\[': read_ht_grouper,
}


def text_of(path: str) -> str:
    """The text of a file, or of standard input for '-'."""
    return read_text("/dev/stdin" if path == STANDARD_STREAM else path)


def saved_in(text: str, path: str) -> Saved | None:
    """What this package or HT-Grouper saved in a file, or None for any other file."""
    load = next((load for mark, load in _LOADERS.items() if re.search(mark, text)), None)
    if load is None:
        return None
    if path != STANDARD_STREAM and os.path.isfile(path):
        return load(path)
    with tempfile.TemporaryDirectory() as folder:  # A pipe cannot be read a second time.
        copy = Path(folder, "input")
        copy.write_text(text, encoding="utf-8")
        try:
            return load(str(copy))
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), path)) from None


def tell_qubit_order(found: HamiltonianFile, path: str, qiskit_order: bool) -> None:
    """Say how Pauli strings were read, unless the user has said it."""
    if found.first_letter_last is None or qiskit_order:
        return
    if found.first_letter_last:
        tell(f"note: {path} was printed by Qiskit, so the last letter of a string is qubit 0")
    else:
        tell(f"note: the first letter of a string in {path} is qubit 0 (see --qiskit-order)")


def hamiltonian_from(path: str, qiskit_order: bool) -> HamiltonianFile:
    """The Hamiltonian in a file."""
    return hamiltonian_in(text_of(path), path, qiskit_order)


def grouping_from(path: str) -> Grouping:
    """The grouping in a file."""
    grouping = saved_in(text_of(path), path)
    if not isinstance(grouping, Grouping):
        raise ValueError(f"{path} is not a grouping")
    return grouping


def connectivity_from(given: str, wires: Sequence[Wire], n_qubits: int) -> Connectivity:
    """The graph that a name or a file gives, which must have the wires."""
    name = canonical_name(given)
    if name == "square-lattice" and all(isinstance(wire, int) for wire in wires):
        # Its rows depend on the number of qubits, and the last ones may be idle.
        return as_connectivity(name, [*range(n_qubits), *wires])
    if name is not None:  # Just as in Python, so that the transform accepts what is saved.
        return as_connectivity(name, wires)
    if given != STANDARD_STREAM and not os.path.exists(given):
        raise ValueError(
            f"the connectivity {given!r} is neither a file nor one of "
            + ", ".join(CONNECTIVITY_NAMES)
        )
    return as_connectivity(connectivity_in(text_of(given), given, n_qubits), wires)


def noise_from(given: str, connectivity: Connectivity) -> Noise | bool:
    """The value of ``noise=`` that ``--noise`` stands for."""
    if given == DEVICE_NOISE:
        if not connectivity.errors and not connectivity.readout_errors:
            raise ValueError("--noise needs rates, a file, or a --connectivity with error rates")
        return True
    if given == STANDARD_STREAM or os.path.exists(given) or "=" not in given:
        noise = saved_in(text_of(given), given)
        if not isinstance(noise, Noise):
            raise ValueError(
                f"{given} is not a file from Noise.save; for a device's calibration data, pass "
                f"it as --connectivity, with --noise {DEVICE_NOISE}"
            )
        return noise
    rates: dict[str, float] = {}
    for part in given.split(","):
        rate = re.fullmatch(r" *(readout|cz|state) *= *(\d*\.?\d+(?:e-?\d+)?) *", part.lower())
        if rate is None or rate[1] in rates:
            raise ValueError(
                f"--noise takes readout=, cz= and state= once each, with a number, got {part!r}"
            )
        rates[rate[1]] = float(rate[2])
    return Noise(**rates)


def symmetries_from(
    given: str, hamiltonian: HamiltonianFile, qiskit_order: bool
) -> bool | list[PauliSentence]:
    """The value of ``symmetries=`` that ``--symmetries`` stands for."""
    if given == FOUND_SYMMETRIES:
        return True
    symmetries = []
    for number, text in enumerate(map(str.strip, given.split(",")), 1):
        place = f"--symmetries, word {number}"
        word = parse_word(text[text.startswith(("+", "-")) :], place)
        if not word:
            raise ValueError(f"{place}: {text!r} has no X, Y or Z")
        if isinstance(word, str):
            if len(word) != hamiltonian.n_qubits:
                raise ValueError(f"{place}: {text!r} must have {hamiltonian.n_qubits} letters")
            if hamiltonian.first_letter_last and not qiskit_order:  # A wrong guess would be a bias.
                raise ValueError(
                    f"{place}: the Hamiltonian is in Qiskit's order; pass --qiskit-order if "
                    f"{text!r} is too, or write qubit numbers as in 'Z0 Z2'"
                )
            word = frozenset(enumerate(word[::-1] if qiskit_order else word))
        symmetries.append(PauliSentence({PauliWord(dict(word)): -1 if text[0] == "-" else 1}))
    return symmetries


def reference_from(given: str, hamiltonian: HamiltonianFile, qiskit_order: bool) -> qml.BasisState:
    """The basis state that ``--reference`` spells."""
    bits, width = re.sub(r"[\s,\[\]]", "", given), hamiltonian.n_qubits
    numbered = all(isinstance(wire, int) and wire >= 0 for wire in hamiltonian.terms.wires)
    # A file with qubit numbers may stop short of the last qubit, so more bits are no fault.
    if bits.strip("01") or len(bits) < max(width, 1) or (not numbered and len(bits) != width):
        raise ValueError(f"--reference must be {width} bits, 0 or 1, got {given!r}")
    if len(bits) > width:
        tell(f"warning: --reference has {len(bits)} bits, and the Hamiltonian {width} qubits")
    if hamiltonian.first_letter_last and not qiskit_order:
        tell("warning: the first bit of --reference is qubit 0, since --qiskit-order is not given")
    ordered = np.array(list(bits[::-1] if qiskit_order else bits), int)
    return qml.BasisState(ordered, wires=range(len(bits)) if numbered else hamiltonian.terms.wires)
