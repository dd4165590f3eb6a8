"""Set a basis up for a run, from the run's first events."""

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.decomposition.mismatch import allow_for_mismatch
from psatool.electronics.readout import Calibration


def prepare_locator(
    basis: Basis,
    recording: Recording,
    options: Options,
    calibration: Calibration | None,
    first: Array,
) -> tuple[Locator, list[Finding]]:
    locator = Locator(basis, recording, options, calibration.readout if calibration else first)
    return locator, locator.findings(first) + allow_for_mismatch(locator, options, first)
