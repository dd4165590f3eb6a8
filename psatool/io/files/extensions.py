"""What the extension of an output's name says about its format."""

from pathlib import Path

from psatool.core.errors import PsaError
from psatool.core.options import Format

_FORMATS = dict.fromkeys([".h5", ".hdf5", ".hdf", ".lh5"], (Format.HDF5,)) | {
    ".root": (Format.ROOT,),
    ".dat": (Format.MODE2, Format.GRETA),
    ".mode2": (Format.MODE2,),
    ".greta": (Format.GRETA,),
}
# Those of formats that psatool does not write. Any other, such as .tmp or .001, says nothing.
_FOREIGN = """.csv .tsv .txt .json .toml .yaml .xml .xls .xlsx .npy .npz .pkl .pickle .mat .fits
    .parquet .feather .arrow .zarr .sqlite .db .spe .adf .png .pdf .svg .jpg
    .gz .gzip .bz2 .xz .zst .lz4 .zip .tar"""


def output_format(output: Path | None, given: Format | None, may_choose: bool) -> Format:
    """Return the format to write: the one `given`, or else the one that the `output` is named for.

    A name that would mislead is refused. `may_choose` says that the command has --format.
    """
    extension = output.suffix.lower() if output else ""
    if extension not in _FORMATS and extension not in _FOREIGN.split():
        return given or Format.HDF5
    formats = _FORMATS.get(extension, ())
    if given in formats or (given is None and len(formats) == 1):
        return given or formats[0]
    if not (formats and may_choose):
        usual = ".h5, .root or .dat" if may_choose else ".h5"
        raise PsaError(f"{output}: this command does not write {extension}; name it {usual}")
    wanted = " or ".join(formats)
    problem = f"is for {wanted}, and not for --format {given}" if given else f"may be {wanted}"
    raise PsaError(f"{output}: {extension} {problem}; give that --format, or choose another name")
