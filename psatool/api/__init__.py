"""The public functions. What the commands print as warnings, these give to `warnings`."""

from psatool.api.arrays import calibrate as calibrate
from psatool.api.arrays import correct as correct
from psatool.api.arrays import locate as locate
