"""Running readouts on the state that a QNode prepares."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pennylane_ht.backends.backend import Backend, tallies_of
from pennylane_ht.backends.selection import backend_for
from pennylane_ht.backends.tailored_device import untailored
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import is_a
from pennylane_ht.estimation.error_bars import Tally
from pennylane_ht.tapes.extrapolation import as_applied, folds_of
from pennylane_ht.tapes.options.split_point import is_noise
from pennylane_ht.tapes.options.tailoring import Tailoring, tailoring_of
from pennylane_ht.tapes.readouts.experiments import Experiment, is_single_state


class QNodeSampler:
    """A QNode cut in two, where the readout gates join its tape.

    The cut is at ``tailor_measurements``, or else before the first transform that adds noise. The
    transforms before it shape the state, and those after it also see the readout gates.

    Attributes:
        backend: The backend of the QNode's device.
        tailoring: The options of the QNode's ``tailor_measurements``, if it has one.
        is_noiseless: Whether neither the device nor a transform may add noise.

    Raises:
        TypeError: If it is not a QNode.
    """

    def __init__(self, qnode: qml.QNode) -> None:
        if not isinstance(qnode, qml.QNode):
            raise TypeError(f"expected a QNode, got {type(qnode).__name__}")
        steps, self._qnode = list(qnode.compile_pipeline), qnode
        self.tailoring: Tailoring | None = next(filter(None, map(tailoring_of, steps)), None)
        starts = tailoring_of if self.tailoring else is_noise
        cut = next((index for index, step in enumerate(steps) if starts(step)), len(steps))
        self._before = qml.CompilePipeline(steps[:cut])
        self._after = qml.CompilePipeline([s for s in steps[cut:] if tailoring_of(s) is None])
        device, known = untailored(qnode.device), self.tailoring and self.tailoring.backend
        is_current = isinstance(known, Backend) and known.device is device
        backend = known if is_current else backend_for(device, folds_of(steps))
        self.backend: Backend = cast(Backend, backend)
        self.is_noiseless = self.backend.is_noiseless and not any(map(is_noise, steps))
        for step in as_applied(steps):
            if step.is_final_transform or step.tape_transform is _ZNE:
                raise ValueError(
                    f"{step.tape_transform.__name__} changes what the QNode returns, so single "
                    "shots cannot be read from it; pass the QNode without that transform"
                )

    def tape(self, *args: Any, **kwargs: Any) -> QuantumScript:
        """The QNode's tape at the cut, with NumPy parameters in its gates.

        Raises:
            ValueError: If the transforms before the cut make several tapes of it, or a
                parameter is being traced.
        """
        own = qml.workflow.construct_tape(self._qnode, 0)(*args, **kwargs)
        for value in own.get_parameters(trainable_only=False):
            if is_a(value, "autograd", "ArrayBox") or is_a(value, "jax", "Tracer"):
                raise ValueError(
                    "results with error bars and shadows cannot be differentiated or compiled; "
                    "use tailor_measurements for that"
                )
        tapes, _ = self._before((own,))
        if len(tapes) != 1:
            raise ValueError(f"the QNode's transforms turn its tape into {len(tapes)}, not one")
        (gates,), _ = qml.transforms.convert_to_numpy_parameters(QuantumScript(tapes[0].operations))
        return QuantumScript(gates.operations, tapes[0].measurements, tapes[0].shots, [])

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment, in one batch."""
        for wires in {experiment.wires for experiment in experiments}:
            warn_of_missed_readout_noise(wires, self.backend.device, self._after)
        if not self._after and all(is_single_state(e.operations) for e in experiments):
            return self.backend.sample(experiments)
        tapes = [tape for experiment in experiments for tape in experiment.tapes()]
        options = self._qnode.execute_kwargs
        tapes, postprocess = self._after(tuple(tapes))
        method = qml.devices.MCMConfig(options["mcm_method"], options["postselect_mode"])
        config = qml.devices.ExecutionConfig(mcm_config=method)
        results = self.backend.preprocess_and_execute(tapes, config)
        return tallies_of(experiments, postprocess(results))


@qml.QueuingManager.stop_recording()
def warn_of_missed_readout_noise(
    wires: Sequence[Wire], device: Any, steps: Iterable[BoundTransform] = ()
) -> None:
    """Point out a noise model, on a device or in a step, that leaves samples free of errors."""
    arguments = [value for step in steps for value in (*step.args, *step.kwargs.values())]
    while hasattr(device, "original_device"):
        arguments += [*device.targs, *device.tkwargs.values()]
        device = device.original_device
    sample = qml.sample(wires=qml.wires.Wires(list(wires)))
    for conditions in (getattr(value, "meas_map", None) for value in arguments):
        if conditions and not any(met(sample) for met in conditions):
            warn(
                "these results come from qml.sample, to which the noise model's meas_map does "
                "not apply; add qml.noise.meas_eq(qml.sample) to its conditions"
            )


_ZNE = qml.noise.mitigate_with_zne.tape_transform
