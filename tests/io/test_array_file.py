"""The text files of an array, the time order of its results, and AGATA's bases."""

import laboratory as lab
import numpy as np
import pytest
import uproot

from psatool import PsaError
from psatool.io.files.array_file import read_array_file
from psatool.io.files.frames import read_frames
from psatool.io.gretina.channel_files import read_detmap
from psatool.io.signals import read_signals
from psatool.io.source import InputLayout

MAP = lab.detmap()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            '[default]\ndetmap = "map"\n\n[crystal.29]\ndetmp = "map"',
            "line 5: crystal.29: unknown key 'detmp'; did",
        ),
        (
            '[crystal.2]\ndetmap = "map"\n[crystal.29]\n# 2\ndetmap = "no"',
            "line 5: .*no: no such file",
        ),
        ("[crystal.29]\n[crystal.q4]", "line 2: crystal: 'q4' is no crystal's id"),
        ("[crystal.29]\n[crystal.029]", "crystal 29 came before"),
        ('\ndetmap = "map"', "line 2: detmap stands outside a table"),
        ("[default]\nbasis = 3", "line 2: default.basis is 3"),
        ('[default]\nbasis = "map"', "line 2: .*not an HDF5 file"),
        ('[default]\ntr_gain = "map"', "line 2: .*map: line 1: it has 6 values"),
        ("[default]\nbasis = ", "not valid TOML"),
    ],
)
def test_a_mistake_in_the_array_file_has_its_line(tmp_path, text, said):
    (tmp_path / "map").write_text(MAP)
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(PsaError, match=f"a.toml: .*{said}"):
        read_array_file(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0.1\t0.3\n" * 160, "line 1: two values"),
        (MAP.replace("0x4\t1\t", "0x4\t0\t"), "line 11: channel 0 of board 0x4 is on line 10 too"),
        (MAP.replace("\t12\t", "\t11\t"), "line 13: segment 11 is on line 12 too"),
        (MAP.replace("0x6", "0x7"), "line 28: the address is 0x7"),
        (MAP.replace("0.2", "O.2"), "line 1: the gain is 'O.2'"),
        (MAP.partition("\n")[2], "no line for segment 0"),
    ],
)
def test_so_has_one_in_a_detmap(tmp_path, text, said):
    (tmp_path / "map").write_text(text)
    with pytest.raises(PsaError, match=said):
        read_detmap(tmp_path / "map")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_detmap_however_it_was_saved(tmp_path, encoding):
    text = "; réglé\n\n" + MAP.replace("\t", "  ").replace("0.2\n", "0,2 # keV\n")
    (tmp_path / "map").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    detmap = read_detmap(tmp_path / "map")
    assert detmap.wiring[:12].tolist() == [*range(9), 36, 9, 10] and set(detmap.gain) == {0.2}


def test_the_three_forms_of_frames(tmp_path):
    binary = np.zeros((31, 4, 4, 4), "<f4")
    binary[7, 1] = [[0, -1, 0, 1.5], [1, 0, 0, 2], [0, 0, 1, 18], [0, 0, 0, 1]]
    forms = {
        binary.tobytes(): (26, "greta"),
        b"# mm\n7 1\n0 -1 0 15\n1 0 0 20\n0 0 1 180\n0 0 0 1\n": (29, "gretina"),
        b"5 0 15 20 180\n1 0 -1 0\n2 1 0 0\n3 0 0 1\n": (5, "agata"),
    }
    for data, (crystal, family) in forms.items():
        (tmp_path / "frames").write_bytes(data)
        own, *others = read_frames(tmp_path / "frames").of(
            np.array([crystal, 9, -1, 10**6]), family
        )
        assert (own @ [10, 20, 30, 1]).tolist() == [-5, 30, 210] and np.isnan(others).all()


@pytest.mark.parametrize("form", ["shaped", "bare", "old"])
def test_agatas_bases(tmp_path, form):
    """A ramp of 100 ns, which the preamplifier's pole turns into a known curve."""

    def shaped(t):
        def ramp(u):
            return u.clip(min=0) - 30 * (1 - np.exp(-u.clip(min=0) / 30))

        return (ramp(t - 50) - ramp(t - 150)) / 100

    sizes = np.random.default_rng(0).uniform(0, 1, (5, 37, 1))
    bare = (sizes * np.clip((np.arange(121) * 5 - 50) / 100, 0, 1)).reshape(5, -1)
    branches = {
        "shaped": {"spulse": (sizes * shaped(np.arange(56) * 10.0)).reshape(5, -1).astype("f4")},
        "bare": {"spulse": bare.astype("f4")},
        "old": {"spulse": bare[:, :4356], "core": bare[:, 4356:]},
    }[form]
    with uproot.recreate(tmp_path / "b") as file:
        lab.write_tree(file, "tree", branches | {"pos": sizes[:, :3, 0], "seg": np.ones(5, "i4")})
    signals = read_signals(tmp_path / "b", InputLayout(), 1)
    np.testing.assert_allclose(
        signals.waveforms[..., :56], sizes * shaped(np.arange(56) * 10.0), atol=3e-3
    )
    assert signals.sample_period_ns == 10 and (signals.position_mm == sizes[:, :3, 0]).all()
