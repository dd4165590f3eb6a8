"""Everything that the commands do, from Python."""

import gzip

import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors, table, xyz

import psatool
from psatool import Options, PsaError, PsaWarning
from psatool.pipeline.jobs import Job

IDS = np.resize([29, 31, 29], 90)


@pytest.fixture
def run_file(tmp_path):
    events = toy.events(toy.anywhere(90), 3.0)
    columns = {"crystal_id": IDS, "timestamp": 1000 + 500 * np.arange(90)}
    return toy.write(tmp_path / "run.h5", events, {"kev_per_count": 1.0}, **columns)


def test_a_run_gives_its_chunks_as_often_as_it_is_asked(run_file):
    run = psatool.open_run(str(run_file))
    assert "HDF5, 13 channels x 60 samples of 10 ns" in repr(run)
    for _ in range(2):
        chunks = list(run)
        assert [(chunk.crystal_id, len(chunk.rows)) for chunk in chunks] == [(29, 60), (31, 30)]
    np.testing.assert_array_equal(chunks[1].waveforms, toy.events(toy.anywhere(90), 3.0)[IDS == 31])
    assert repr(chunks[1]).startswith("<Chunk of crystal 31: waveforms (30, 13, 60)")


def test_locate_run_and_read_results_agree_with_the_command(tmp_path, run_file, basis, basis_file):
    Job("locate", Options(), basis=basis_file).run(run_file, tmp_path / "hits.h5")
    Job("locate", Options(), basis=basis_file, format="mode2").run(run_file, tmp_path / "hits.dat")
    (tmp_path / "a.toml").write_text(f'[default]\nbasis = "{basis_file}"')
    stored = [table(tmp_path / "hits.h5", name) for name in ("events", "hits")]
    for results in (
        psatool.locate_run(psatool.open_run(run_file, tmp_path / "a.toml")),
        psatool.locate_run(psatool.open_run(run_file, basis=basis)),
        psatool.locate_run(run_file, str(basis_file)),
        psatool.read_results(str(tmp_path / "hits.h5")),
    ):
        assert_same_tables(results[0], stored[0])
        assert_same_tables(results[1], stored[1])
    events, hits = psatool.read_results(tmp_path / "hits.dat")
    assert events["crystal_id"].tolist() == IDS.tolist()
    np.testing.assert_array_equal(xyz(hits), xyz(stored[1]))
    with pytest.raises(PsaError, match="give a basis"):
        psatool.locate_run(run_file)
    with pytest.raises(PsaError, match="give the output of locate"):
        psatool.read_results(run_file)


def test_the_parts_of_a_run_are_one_run(tmp_path, basis):
    events = toy.events(toy.anywhere(90), 3.0)
    parts = [toy.write(tmp_path / f"{k}.h5", part) for k, part in enumerate(np.split(events, [25]))]
    assert_same_tables(
        psatool.locate_run(psatool.open_run(parts), basis).hits,
        psatool.locate(events, basis, 10).hits,
    )
    with pytest.raises(PsaError, match=r"short\.h5: it differs from .* give the parts of one run"):
        psatool.open_run([parts[0], toy.write(tmp_path / "short.h5", events[:, :, :50])])


def test_parts_with_different_types_of_sample_are_refused(tmp_path):
    events = toy.events(toy.anywhere(20), 3.0)
    parts = [toy.write(tmp_path / f"{kind}.h5", events.astype(kind)) for kind in ("i2", "f4")]
    with pytest.raises(PsaError, match="type of sample"):
        psatool.open_run(parts)


def test_baseline_subtracted_is_called_unused_for_a_file(run_file, basis):
    with pytest.warns(PsaWarning, match="baseline_subtracted has no effect"):
        psatool.check(run_file, basis, baseline_subtracted=True)


def test_a_raw_run_may_be_cut_inside_a_record(tmp_path):
    samples = np.random.default_rng(0).integers(-500, 500, (20, 37, 50))
    data = lab.mode3_records(samples, 29, 1000 * np.arange(20)).tobytes()
    (tmp_path / "a.dat").write_bytes(data[:30_001])
    (tmp_path / "b.dat.gz").write_bytes(gzip.compress(data[30_001:]))
    (chunk,) = psatool.open_run([tmp_path / "a.dat", tmp_path / "b.dat.gz"])
    np.testing.assert_array_equal(chunk.waveforms, samples)
    with pytest.warns(PsaWarning) as caught:
        list(psatool.open_run(tmp_path / "a.dat"))
    assert "truncated" in [warning.message.finding.kind for warning in caught]


def test_check_takes_a_file_or_an_array(run_file, basis):
    findings, crystals = psatool.check(run_file, basis)
    assert findings == [] and [(c["crystal_id"], c["events"]) for c in crystals] == [
        (29, 60),
        (31, 30),
    ]
    events = toy.events(toy.anywhere(600), 3.0)
    events[:, 6] *= -1
    (finding,) = psatool.check(events, basis, 10).findings
    assert repr(finding).startswith("<Finding inverted: rows 0-599: channel 6")
    with pytest.raises(PsaError, match="sample_period_ns"):
        psatool.check(events, basis)


def test_learn_removes_a_delay_between_the_channels(basis):
    points = toy.anywhere(1200)
    events = toy.events(points, 3.0)
    events[:, ::2] = toy.events(points, 7.0)[:, ::2]
    learnt = psatool.learn(events, basis, 10, baseline_subtracted=True)
    with pytest.warns(PsaWarning, match="does not match its basis"):
        before = psatool.locate(events, basis, 10, baseline_subtracted=True)
    after = psatool.locate(events, learnt, 10, baseline_subtracted=True)
    assert errors(after, points).mean() < 0.7 * errors(before, points).mean()
    with pytest.raises(PsaError, match="either a crystal or a basis"):
        psatool.learn(events, None, 10)


def test_simulated_events_can_be_located_in_either_channel_order(tmp_path, greta, greta_basis):
    waveforms, truth = psatool.simulate("greta-a", 60, energy_kev=1000, output=tmp_path / "e.h5")
    located = psatool.locate(waveforms, greta_basis, 10, baseline_subtracted=True)
    assert np.median(errors(located, xyz(truth))) < 0.3
    assert_same_tables(table(tmp_path / "e.h5", "truth"), truth)
    np.testing.assert_array_equal(
        next(iter(psatool.open_run(tmp_path / "e.h5"))).waveforms, waveforms
    )

    by_sector = np.array([6 * (k % 6) + k // 6 for k in range(36)] + [36])
    options = {"baseline_subtracted": True, "channel_order": "by-sector"}
    hits = psatool.locate(waveforms[:, by_sector], greta_basis, 10, **options).hits
    np.testing.assert_array_equal(xyz(hits), xyz(located.hits))
    np.testing.assert_array_equal(by_sector[hits["segment"]], located.hits["segment"])
    moved = psatool.correct(waveforms[:, by_sector], greta_basis, 10, **options).waveforms
    expected = psatool.correct(waveforms, greta_basis, 10, baseline_subtracted=True).waveforms
    np.testing.assert_array_equal(moved, expected[:, by_sector])
    with pytest.raises(PsaError, match="exists"):
        psatool.simulate("greta-a", 60, output=tmp_path / "e.h5")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("noise_kev", np.nan),
        ("noise_kev", -3),
        ("jitter_ns", -1),
        ("seed", -1),
        ("kev_per_count", 0),
        ("samples", -5),
        ("shift_ns", np.inf),
    ],
)
def test_simulate_refuses_what_the_command_refuses(name, value):
    with pytest.raises(PsaError, match=name.replace("_", ".")):
        psatool.simulate("greta-a", 3, **{name: value})


@pytest.mark.parametrize("function", [psatool.locate, psatool.correct, psatool.calibrate])
def test_a_path_or_one_event_for_the_waveforms_is_told_what_to_do(function, run_file, basis):
    event = toy.events(toy.anywhere(1))[0]
    for path in (run_file, str(run_file)):
        with pytest.raises(PsaError, match="open_run"):
            function(path, basis, 10)
    for single in (event, event[0]):
        with pytest.raises(PsaError, match=r"waveforms\[None\]"):
            function(single, basis, 10)
    with pytest.raises(PsaError, match="channel_order 'agata' is not one of by-layer, by-sector"):
        function(event[None], basis, 10, channel_order="agata")
