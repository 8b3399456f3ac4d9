"""A script that is killed at each stage of its second job, and then run twice more.

Run as ``python -m tests.backends.killed_runs PROVIDER FOLDER``. It prints what each run gave. The
runs are forks, so that the libraries are imported only once.
"""

import json
import os
import pickle
import signal
import sys
import traceback
from importlib import import_module
from pathlib import Path

import pennylane as qml
import pytest

from tests.backends.providers_offline import BraketService, IBMService, bell_energy

STAGES = "record", "sending", "accepted", "id", "queued", "outcomes", "done"
ANGLES = 0.8, 0.8, 2.0


def script(provider, folder, last_stage):
    """The provider's tasks outlast the process, as real ones do."""
    sets = {"maximumExecutables": 100, "maximumTotalShots": 10_000}
    service = IBMService() if provider == "ibm" else BraketService(sets=sets)
    if (kept := folder / "tasks").exists():
        service.tasks = pickle.loads(kept.read_bytes())

    def reached(stage, number):
        kept.write_bytes(pickle.dumps(service.tasks))
        if (stage, number) == (last_stage, 1):
            os.kill(os.getpid(), signal.SIGKILL)

    def replace(draft, target, replace=os.replace):
        if Path(target).name.startswith("job-"):
            has_id = json.loads(draft.read_text())["id"] is not None
            reached("id" if has_id else "record", len(service.tasks) - has_id)
        if has_outcomes := Path(target).name.startswith("outcomes-"):
            reached("outcomes", len(service.tasks) - 1)
        replace(draft, target)
        if has_outcomes:
            reached("done", len(service.tasks) - 1)

    service.reached, os.replace = reached, replace
    device = service.device(pytest.MonkeyPatch(), 2)
    energy = bell_energy(device, journal=folder / "journal", twirl=2)
    values = [float(energy(angle)) for angle in ANGLES]
    return {"values": values, "shots": [task.shots for task in service.tasks]}


def in_a_fork(provider, folder, last_stage=None):
    """The script's result, or else its exit code."""
    if (child := os.fork()) == 0:
        try:
            (folder / "result").write_text(json.dumps(script(provider, folder, last_stage)))
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return code or json.loads((folder / "result").read_text())


if __name__ == "__main__":
    provider, root, found = sys.argv[1], Path(sys.argv[2]), {}
    import_module("pennylane_ht.backends." + ("ibm.runtime" if provider == "ibm" else "braket.aws"))
    bell_energy(qml.device("default.qubit"))(0.8)
    for stage in STAGES:
        (folder := root / stage).mkdir()
        found[stage] = [in_a_fork(provider, folder, last) for last in (stage, None, None)]
    print(json.dumps(found))
