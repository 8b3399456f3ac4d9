"""The programs in which Catalyst cannot compile readout tapes."""

import sys

from pennylane.tape import QuantumScript

from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.tapes.options.tailoring import Tailoring


def is_beyond_catalyst(tape: QuantumScript, tailoring: Tailoring) -> bool:
    """Whether a tape under ``qml.qjit`` must be left to the device. If so, the user is told."""
    tracer = sys.modules.get("catalyst.jax_tracer")
    if tracer is None or tailoring.read(tape) is None:
        return False
    if any(isinstance(op, tracer.HybridOp) for op in tape.operations):
        cause = "cannot repeat its loops, branches and measurements on several tapes"
    elif getattr(tracer, "TRACING_GRADIENTS", [])[-1:] not in ([], ["fd"]):
        cause = "cannot differentiate a QNode that combines several results"
    else:
        return False
    if tape.shots or tailoring.corrects:
        warn_tailored(
            f"Catalyst {cause}, so the device measures as for the plain QNode, without tailored "
            "circuits or corrections"
        )
    return True
