import h5py
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, table, xyz
from hypothesis import given, settings
from hypothesis import strategies as st

import psatool
from psatool import Options
from psatool.io.hdf5 import rows, tables
from psatool.io.hdf5.source import TraceFile
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.source import InputLayout

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds, methods = st.integers(0, 1000), st.sampled_from(["fit", "taylor2", "taylor3", "chi2"])


@quick
@given(seeds, st.floats(-300, 500))
def test_a_shifted_copy_gives_its_shift_back(seed, shift_ns):
    point = toy.anywhere(1, seed)
    reference, copy = (toy.pulses(point, 400 + ns, 160) for ns in (0, shift_ns))
    assert psatool.correct(copy, reference, 10).events["shift_ns"][0] == pytest.approx(
        shift_ns, abs=0.05
    )


@quick
@given(seeds, methods, st.integers(-50, 50), st.sampled_from([1, -1]))
def test_scaling_changes_only_the_energy(basis, seed, method, power, sign):
    events = toy.events(toy.anywhere(5, seed))
    plain, scaled = (
        psatool.locate(events * factor, basis, 10, Options(method=method))
        for factor in (1.0, sign * 2.0**power)
    )
    np.testing.assert_allclose(xyz(scaled.hits), xyz(plain.hits), atol=1e-3)
    np.testing.assert_allclose(scaled.events["shift_ns"], plain.events["shift_ns"], atol=1e-3)
    np.testing.assert_allclose(scaled.hits["energy"], plain.hits["energy"] * 2.0**power, rtol=1e-5)


@quick
@given(seeds, methods, st.permutations(range(12)))
def test_the_order_of_events_changes_nothing(basis, seed, method, order):
    events = toy.events(toy.anywhere(12, seed))
    events[::3] += toy.events(toy.anywhere(4, seed + 1), energy=500, noise=0)
    plain, shuffled = (
        psatool.locate(e, basis, 10, Options(method=method)) for e in (events, events[order])
    )
    for name, values in plain.events.items():
        np.testing.assert_array_equal(shuffled.events[name], values[order])
    back = np.argsort(np.array(order)[shuffled.hits["event"]], kind="stable")
    np.testing.assert_array_equal(xyz(shuffled.hits)[back], xyz(plain.hits))


@settings(quick, max_examples=150)
@given(
    st.data(),
    st.tuples(st.integers(1, 30), st.integers(1, 4), st.integers(1, 20)),
    st.sampled_from(["<i2", ">i2", "u1", ">u4", "<f2", "<f4", ">f8", "i8"]),
    st.sampled_from([None, "chunks", "gzip", "lzf"]),
    st.booleans(),
    st.sampled_from([None, 512]),
)
def test_the_reader_gives_what_h5py_does(
    tmp_path_factory, data, shape, dtype, kind, shuffle, user_block
):
    path = tmp_path_factory.getbasetemp() / "any.h5"
    storage = {}
    if kind:
        storage = {"chunks": tuple(data.draw(st.integers(1, n)) for n in shape), "shuffle": shuffle}
        storage |= {} if kind == "chunks" else {"compression": kind}
    written = data.draw(st.integers(0, shape[0]))  # the rest is left to the fill value
    with h5py.File(path, "w", userblock_size=user_block) as file:
        dataset = file.create_dataset("waveforms", shape, dtype, fillvalue=3, **storage)
        dataset[:written] = np.random.default_rng(0).integers(0, 200, (written, *shape[1:]))
        expected = dataset[()]
    start = data.draw(st.integers(0, shape[0]))
    stop = data.draw(st.integers(start, shape[0]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_SMALLEST_DIRECT_CHUNK", 0)
        with TraceFile(path, InputLayout(None, 1.0)) as source:
            np.testing.assert_array_equal(source.read(slice(start, stop)), expected[start:stop])


@quick
@given(st.integers(0, 10**9), st.binary(min_size=1, max_size=8))
def test_damaged_data_are_refused_or_unharmed(tmp_path_factory, place, junk):
    values = np.random.default_rng(0).integers(0, 200, (20, 4, 200), np.int16)
    storage = {"compression": "gzip", "chunks": (10, 4, 200)}
    path = toy.write(tmp_path_factory.getbasetemp() / "damaged.h5", values, storage=storage)
    with h5py.File(path) as file:
        chunk = file["waveforms"].id.get_chunk_info(1)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset + place % (chunk.size - len(junk)))
        file.write(junk)
    try:
        with TraceFile(path, InputLayout()) as source:
            np.testing.assert_array_equal(source.read(slice(0, 20)), values)
    except psatool.PsaError as error:
        assert "damaged.h5: damaged" in str(error)


@quick
@given(st.lists(st.integers(0, 40), min_size=1, max_size=8))
def test_a_table_is_stored_as_given_however_it_arrives(tmp_path_factory, sizes):
    path, event = tmp_path_factory.getbasetemp() / "table.h5", np.arange(sum(sizes))
    whole = {"event": event, "status": event.astype("u1"), "x_mm": event.astype("f4") / 3}
    with pytest.MonkeyPatch.context() as patch, create_hdf5(path, "located", {}) as output:
        patch.setattr(tables, "_CHUNK_ROWS", 7)
        patch.setattr(tables, "_FLUSH_ROWS", 14)
        writer = tables.TableWriter(output, "hits")
        for piece in np.split(event, np.cumsum(sizes)[:-1]):
            writer.append({name: values[piece] for name, values in whole.items()})
        writer.close()
    assert_same_tables(table(path, "hits"), whole)
