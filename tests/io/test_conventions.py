"""Where other libraries' files mean more than they seem to."""

import h5py
import numpy as np
import pytest
import toy

from psatool import PsaError
from psatool.io.formats import open_source
from psatool.io.source import InputLayout


def detector(file, name, value):
    raw = file.create_group(f"{name}/raw")
    raw["energy"], raw.attrs["datatype"] = np.full(3, value), "table{energy,waveform}"
    raw["waveform/values"], raw["waveform/dt"] = np.full((3, 20), value), np.full(3, value / 1000)
    raw["waveform/dt"].attrs["units"] = "microseconds"


@pytest.mark.parametrize("link", ["ch1", "ch1/raw", "ch1/raw/waveform"])
@pytest.mark.parametrize("dataset", ["ch1", "ch1/raw/waveform", "/ch1/raw/waveform/values"])
def test_a_linked_table_is_read_by_the_links_own_path(tmp_path, link, dataset):
    with h5py.File(tmp_path / "other.lh5", "w") as file:
        detector(file, "ch1", 10)
        detector(file, "ch2", 16)
    with h5py.File(tmp_path / "run.lh5", "w") as file:
        detector(file, "ch1", 16)
        detector(file, "ch2", 4)
        del file[link]
        file[link] = h5py.ExternalLink("other.lh5", link.replace("1", "2"))
    with open_source(tmp_path / "run.lh5", InputLayout(dataset)) as source:
        assert source.recording.sample_period_ns == source.read(slice(0, 1)).mean() == 16
        assert source.carried["energy"][0] == 16


@pytest.mark.parametrize("dataset", [None, "good", "good/data/waveform"])
def test_a_view_is_refused(tmp_path, dataset):
    with h5py.File(tmp_path / "run.lh5", "w") as file:
        detector(file, "ch1", 10)
        file["good/entries"], file["good/data"] = [0, 2], file["ch1/raw"]
        file["good"].attrs["datatype"] = "view{entries}"
    with pytest.raises(PsaError, match="/good is an LH5 view"):
        open_source(tmp_path / "run.lh5", InputLayout(dataset))


def test_packed_values_and_units_in_words(tmp_path):
    path = toy.write(tmp_path / "e.nc", np.full((2, 20), 7, "i2"), timestamp=[3, 4])
    with h5py.File(path, "r+") as file:
        file["waveforms"].attrs.update(scale_factor=[0.5], add_offset=[-1.0])
        file["timestamp"].attrs["units"] = "microseconds since 2026-01-01"
    with open_source(path) as source:
        block = next(source.blocks(9))()
    assert (block.waveforms == 2.5).all() and block.columns["timestamp"].tolist() == [300, 400]
