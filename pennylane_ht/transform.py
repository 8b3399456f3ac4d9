"""The ``tailor_measurements`` transform, and the plan that it uses."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.dispatch import current_rehearsal
from pennylane_ht.backends.journal import Journal
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.options import SearchKeywords
from pennylane_ht.core.storage import FilePath
from pennylane_ht.grouping.cache import GroupingCache
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.measuring.options import Options
from pennylane_ht.plan import Plan
from pennylane_ht.planning.building import with_offsets
from pennylane_ht.planning.options import Allocation, ErrorsLike
from pennylane_ht.states.sparse_state import ReferenceLike
from pennylane_ht.states.symmetries import SymmetriesLike
from pennylane_ht.workflow.derivatives.gradient_methods import GradientMethod, fit_for_gradient
from pennylane_ht.workflow.derivatives.shiftable_gates import with_visible_batches
from pennylane_ht.workflow.device import untailored
from pennylane_ht.workflow.qnode import TailoredQNode
from pennylane_ht.workflow.request import NamedTransform, Postprocessing, only_result
from pennylane_ht.workflow.sampling import tape_at_readouts
from pennylane_ht.workflow.split_point import Place, is_noise
from pennylane_ht.workflow.splitting import defer_split, split_tape
from pennylane_ht.workflow.tailoring import (
    Tailoring,
    check_mitigable,
    is_beyond_catalyst,
    tailoring_of,
)


class _TailoringTransform(NamedTransform):
    """A transform that also allows empty parentheses."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **(kwargs if args or kwargs else {"connectivity": None}))


def _check_arguments(*args: Any, **kwargs: Any) -> tuple[tuple[Tailoring], dict[str, Any]]:
    """Fold the arguments into one ``Tailoring``, which PennyLane then hands back at each step."""
    if len(args) == 1 and isinstance(args[0], Tailoring) and not kwargs:
        return (args[0],), {}
    if len(args) > 1:
        raise TypeError("tailor_measurements takes only the connectivity by position")
    return (_tailoring(*args, **kwargs),), {}


def _tailoring(
    connectivity: Any = None, grouping: Any = None, plan: Any = None, cache: Any = None, **more: Any
) -> Tailoring:
    grouping, plan = _loaded(grouping, Grouping, "grouping"), _loaded(plan, Plan, "plan")
    if cache is not None and not isinstance(cache, GroupingCache):
        raise TypeError(f"cache must be a GroupingCache, got {cache!r}")
    design = None if plan is None else plan.design
    options = Options.from_keywords(
        "tailor_measurements", connectivity, grouping=grouping, plan=design, **more
    )
    return Tailoring.of(options, cache, Backend(None))


def _loaded(given: Any, kind: Any, name: str) -> Any:
    """A grouping or a plan, from its file if a path is given."""
    if isinstance(given, str | os.PathLike):
        return kind.load(given)
    if given is not None and not isinstance(given, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__} or the path of a saved one, "
            f"got {type(given).__name__}"
        )
    return given


def _as_transform(function: Any) -> Any:
    return _TailoringTransform(function, setup_inputs=_check_arguments)


@_as_transform
def tailor_measurements(
    tape: QuantumScript,
    connectivity: ConnectivityLike | None = None,
    *,
    grouping: Grouping | FilePath | None = None,
    plan: Plan | FilePath | None = None,
    cache: GroupingCache | None = None,
    reference: ReferenceLike | None = None,
    guess: bool | None = None,
    learn: bool = False,
    trust: float | None = None,
    max_circuits: int | None = None,
    allocation: Allocation | None = None,
    overlap: bool | None = None,
    symmetries: SymmetriesLike = None,
    precision: ErrorsLike | None = None,
    noise: Noise | bool | None = None,
    readout_errors: ReadoutErrors | bool | None = None,
    twirl: bool | int | None = None,
    mitigate: bool | None = None,
    measure: Literal["auto", "expval"] = "auto",
    prices: Mapping[str, float] | bool | None = None,
    journal: Journal | FilePath | None = None,
    **search: Unpack[SearchKeywords],
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    """Measure expectation values of Pauli sums with hardware-tailored readout circuits.

    The QNode's ``shots`` become the total for the estimate, shared among the circuits. The
    estimate is unbiased at any budget, unless it is mitigated, and results keep their shape, order
    and interface. Several expectation values share their circuits, as do a QNode's variances of
    Pauli sums. Every other measurement runs unchanged, on one more tape with the full number of
    shots.

    The shares and weights are fitted to a guess at the state, which is made from the tape's gates.
    A parameter-shift gradient is planned as a whole: its tapes share their shots, and each leaves
    out the terms beyond its parameter's light cone.

    Args:
        tape: A QNode, a tape, a batch of tapes or a compile pipeline.
        connectivity: The pairs of wires that can run a CZ, in any form that ``group_terms``
            takes. The default is that of ``grouping`` or ``plan``, else that of a device whose
            wires are pinned to qubits, and otherwise ``"line"``.
        grouping: A ``Grouping``, or the path of a saved one. There is then no search, and
            circuits are added only for terms that none of its own reads, with a warning.
        plan: A ``Plan``, or the path of a saved one. Its shares and weights follow any new
            coefficients. It excludes ``grouping`` and the options that it fixes: ``reference``,
            and those from ``trust`` to ``precision``.
        cache: A ``GroupingCache`` to share. By default each QNode has its own.
        reference: An approximation of the state, such as Hartree-Fock bits. A good one saves
            shots, and a bad one causes no bias. It takes the place of the guess, except on the
            shifted tapes of a gradient.
        guess: False never guesses the state from the gates. True guesses it even where there is a
            ``reference`` or a ``plan``, which then only chooses the circuits.
        learn: Fit shares and weights to the outcomes of the QNode's earlier calls, wherever the
            state cannot be guessed exactly, as on a noisy device.
        trust: How far to rely on the reference or the guess, as in ``plan_measurements``. By
            default the guess is trusted far less on a device that may be noisy.
        max_circuits: The most circuits to use, as in ``plan_measurements``.
        allocation: How to share the shots: ``"optimal"`` (the default), ``"norm"``,
            ``"uniform"``, ``"heuristic"``, or ``"full"``, which gives every circuit all of them.
        overlap: False reads each term from one circuit only, as the paper does.
        symmetries: True lets circuits read terms through the symmetries that the tape provably
            keeps, at any angles. Signed Pauli words, as in ``plan_measurements``, are taken on
            trust, and bias the estimate if the state lacks them.
        precision: For several expectation values, the standard error wanted of each. Only their
            ratios matter, since the QNode's shots are the total.
        noise: A ``Noise``, or True for the device's own error rates. The estimate is corrected
            for them, and the circuits, shares and weights are chosen for the corrected variance.
        readout_errors: Flip probabilities to correct for: a mapping from wire to the probabilities
            of reading 1 for 0 and 0 for 1, one rate or pair for all wires, or True for the
            connectivity's.
        twirl: True, or the number of randomly twirled variants of each circuit, which make the
            real noise of a readout more like that of a ``Noise``.
        mitigate: True corrects the errors of the circuit's own gates, by running them again with
            their angles at zero. That takes about half of the shots, and leaves some bias. By
            default there is a warning if known error rates call for it, and with False none.
        measure: ``"expval"`` ends every tape in expectation values of Z-words. ``"auto"`` uses
            ``probs`` where that is faster.
        prices: What the provider charges for a ``"job"`` (a task on Braket), a ``"circuit"``, a
            ``"shot"`` and a ``"second"``, where the device does not state it. True reads Amazon's
            price list. A circuit is then run only if it saves shots that are worth its fee.
        journal: A folder that records each job before it is sent, and its outcomes when they
            arrive. A script that is run again takes those, fetches the jobs that are still queued,
            and pays only for the rest.
        **search: The options of ``group_terms``. ``seed`` also makes the twirls repeatable, and
            the random choice of circuits when there are fewer shots than circuits.

    Returns:
        The transformed QNode, or tapes and their post-processing function, as for any
        ``qml.transform``.

    Raises:
        TypeError: For an unknown option, or one of the wrong type.
        ValueError: For a bad option, or a grouping or plan made for other edges. When the QNode
            is called: for a coefficient that is not a finite real number, or a wire that the
            connectivity lacks; and with ``mitigate=True``, if the circuit has no usable reference
            or too little of it survives.

    Example:
        One entangling circuit reads three terms that would need a circuit each:

        >>> hamiltonian = qml.X(0) @ qml.X(1) - qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1)
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"))
        ... def energy():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.expval(hamiltonian)
        >>> round(float(energy()), 6)
        3.0
        >>> print(qml.draw(energy, level="device")())
        0: ──H─╭●...╭●──H─┤ ╭Probs
        1: ────╰X...╰Z──H─┤ ╰Probs
    """
    if not isinstance(connectivity, Tailoring):  # A hand-made BoundTransform skips the check.
        connectivity = _tailoring(
            connectivity,
            grouping=grouping,
            plan=plan,
            cache=cache,
            reference=reference,
            guess=guess,
            learn=learn,
            trust=trust,
            max_circuits=max_circuits,
            allocation=allocation,
            overlap=overlap,
            symmetries=symmetries,
            precision=precision,
            noise=noise,
            readout_errors=readout_errors,
            twirl=twirl,
            mitigate=mitigate,
            measure=measure,
            prices=prices,
            journal=journal,
            **search,
        )
    tape = with_visible_batches(tape)
    if connectivity.options.journal and (
        qml.compiler.active() or connectivity.backend.device is None
    ):
        raise ValueError(
            "journal= needs a QNode outside qml.qjit, or the transform cannot see the jobs"
        )
    if connectivity.options.mitigate:
        check_mitigable(tape, connectivity)
    if qml.compiler.active():
        if current_rehearsal() is not None:
            raise ValueError("forecast cannot see the jobs of a QNode under qml.qjit")
        if is_beyond_catalyst(tape, connectivity):
            return [tape], only_result
    elif connectivity.split.place is not Place.DECORATOR:
        return defer_split(tape, connectivity)
    elif connectivity.backend.device is None:  # No QNode will add this step to a bare tape.
        (tape,), _ = fit_for_gradient(tape, GradientMethod())
    return split_tape(tape, connectivity)


@tailor_measurements.custom_qnode_transform
def _tailor_qnode(transform: Transform, qnode: qml.QNode, args: Any, kwargs: Any) -> qml.QNode:
    for step in filter(is_noise, qnode.compile_pipeline):
        if not step.tape_transform.__name__.startswith("_"):
            warn_tailored(
                f"{step.tape_transform.__name__} was applied first, so it does not reach the "
                "readout gates. Apply tailor_measurements first, as the decorator nearer to the "
                "QNode"
            )
    options = args[0].options
    tailoring = Tailoring.of(options, args[0].cache, options.backend_for(untailored(qnode.device)))
    return transform.default_qnode_transform(TailoredQNode.of(qnode), (tailoring,), kwargs)


def plan_of(qnode: qml.QNode) -> Callable[..., Plan]:
    """Make a function that takes a decorated QNode's arguments and returns the plan that it uses.

    The plan has the circuits, shares and weights of a call with those arguments, after they have
    been fitted to the state. No shot is spent. Circuits that earn none of the QNode's shots may be
    left out. Several expectation values give the plan of a list. With ``symmetries=True``, it has
    only those that hold at all angles.

    Like ``qml.draw`` at the device's level, it plans as a call would, and the QNode keeps the
    result. A later call may still choose other circuits, or learn from earlier shots.

    Args:
        qnode: A QNode that is decorated with ``tailor_measurements``.

    Raises:
        TypeError: If it is no such QNode.
        ValueError: When the function is called, if the QNode measures no Pauli word, or its
            parameters are broadcast or being traced.

    Example:
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"))
        ... def energy(angle):
        ...     qml.RY(angle, 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> [round(fragment.share, 2) for fragment in ht.plan_of(energy)(0.3).fragments]
        [0.24, 0.76]
    """
    steps = qnode.compile_pipeline if isinstance(qnode, qml.QNode) else ()
    if not any(map(tailoring_of, steps)):
        raise TypeError(f"plan_of needs a QNode with tailor_measurements, got {qnode!r:.80}")

    def plan(*args: Any, **kwargs: Any) -> Plan:
        tape, tailoring, _ = tape_at_readouts(qnode, args, kwargs)
        assert tailoring is not None
        if (tape := with_visible_batches(tape)).batch_size is not None:
            raise ValueError("plan_of does not broadcast: call it once for each parameter value")
        request = tailoring.read(tape)
        found = tailoring.schedule([request], is_running=False)[0] if request else None
        if request is None or found is None or found.design is None:
            raise ValueError("the QNode measures no Pauli word, so it has no plan")
        known = request.observables.known
        for correction in found.corrections[:1]:
            known = correction.projection.planned(known)
        return Plan(with_offsets(found.design, known.offsets))

    return plan
