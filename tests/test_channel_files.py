import errno
import os
import zipfile
from pathlib import Path

import gymnasium
import h5py
import hdf5storage
import numpy as np
import pytest
from conftest import line_of_devices
from scipy.io import savemat

from rismec_env import Channels, InputError, draw_channels
from rismec_env.propagation.channels import concatenate
from rismec_env.propagation.sources import fingerprints, split_rows

SMALL = line_of_devices(2, num_elements=3)
WRITERS = {
    "c.npz": lambda name, arrays: np.savez(name, **arrays),
    "v5.mat": lambda name, arrays: savemat(name, arrays, do_compression=True),
    "struct.mat": lambda name, arrays: savemat(name, {"channels": arrays}, oned_as="column"),
    "v73.mat": lambda name, arrays: hdf5storage.savemat(name, arrays, store_python_metadata=False),
}
TABLE = "link,device,element,value\ng_pu,1,,1+2i\nh_um,1,,3.5\ng_pi,,1,-2j\n"
TABLE += "h_im,,1,1e-3\ng_iu,1,1,1 - 1i\nh_ui,1,1,(4+0.5j)\n"
FROM_TABLE = Channels(g_pu=[1 + 2j], h_um=[3.5], g_pi=[-2j], h_im=[1e-3], g_iu=[[1 - 1j]], h_ui=[[4 + 0.5j]])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("count", [None, 5])
def test_matlab_habits(name, count):
    channels = draw_channels(SMALL, 0, count)
    arrays = {key[:2] + key[2:].upper(): link.astype(np.complex64) for key, link in vars(channels).items()}
    arrays = {key: np.moveaxis(link, 0, -1) if count else link for key, link in arrays.items()}
    arrays["h_IM"] = arrays["h_IM"].real
    WRITERS[name](name, arrays)
    loaded = Channels.load(name, SMALL)
    np.testing.assert_allclose(loaded.g_iu, channels.g_iu, rtol=1e-6)
    np.testing.assert_allclose(loaded.h_im, channels.h_im.real, rtol=1e-6)
    assert Channels.load(name) == loaded


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("elements", "count"), [(2, 5), (3, 2), (3, 3)])
def test_ambiguous_axes_are_never_guessed(name, elements, count):
    scenario = line_of_devices(2, num_elements=elements)
    channels = draw_channels(scenario, 0, count)
    WRITERS[name](name, {key: link.T for key, link in vars(channels).items()})
    with pytest.raises(InputError, match="--channel-axes"):
        Channels.load(name, scenario)
    assert Channels.load(name, scenario, axes="element,device,draw") == channels


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Measured on the roof\r\n\r\n" + TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n;;;\r\n"),
        TABLE.replace(",", "\t").upper().replace("-", "−"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_csv_as_people_save_it(text, encoding):
    Path("c.csv").write_bytes(text.encode(encoding))
    assert Channels.load("c.csv") == FROM_TABLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("3.5", "NaN"), "line 3"),
        (TABLE.replace("3.5", "3,5"), "line 3: more cells"),
        (TABLE.replace("3.5", "(3.5)"), "line 3: .* brackets"),
        (TABLE.replace("h_um,1,,3.5\n", ""), "h_um is missing"),
        (TABLE + "g_pu,1,,7\n", "lines 2 and 8"),
        (TABLE + "g_pu,2,,7\n", "g_iu for draw 0, device 2, element 1 is missing"),
        (TABLE + "g_pu,999999999,,7\n", "no gaps"),
        ("a,b\n1,2\n", r"g_pu is missing. It holds a \(draws\), b"),
    ],
)
def test_csv_faults_are_named_with_their_place(text, message):
    Path("c.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Channels.load("c.csv")


def test_array_faults_are_named_with_their_place(scenario):
    arrays = vars(draw_channels(SMALL, 0, 5))
    np.savez("c.npz", **arrays)
    with pytest.raises(InputError, match=r"does not fit .* 4 devices"):
        Channels.load("c.npz", scenario)
    np.savez("c.npz", **{name: link for name, link in arrays.items() if name != "h_ui"})
    with pytest.raises(InputError, match="h_ui is missing"):
        Channels.load("c.npz")
    arrays["g_iu"][4, 1, 2] = np.nan
    savemat("c.mat", arrays)
    with pytest.raises(InputError, match=r"g_iu\(5, 2, 3\)"):
        Channels.load("c.mat")
    np.savez("c.npz", **arrays | {"g_pu": np.array([{}], dtype=object)})
    with pytest.raises(InputError, match="pickled"):
        Channels.load("c.npz")
    for name in ("c.npz", "c.mat"):
        Path(name).write_bytes(Path(name).read_bytes()[:300])
        with pytest.raises(InputError, match="damaged"):
            Channels.load(name)


def test_huge_files_are_refused_by_their_headers():
    with zipfile.ZipFile("c.npz", "w") as archive, archive.open("g_iu.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    with h5py.File("c.mat", "w") as file:
        file.create_dataset("g_iu", (10**6, 10**6), float, chunks=(10, 10), compression="gzip")
    for name in ("c.npz", "c.mat"):
        with pytest.raises(InputError, match="past the limit"):
            Channels.load(name)


@pytest.mark.parametrize("name", ["c.npz", "c.mat", "c.csv"])
def test_a_full_disk_loses_nothing(name, monkeypatch):
    old = draw_channels(SMALL, 0)
    old.save(name)

    def full(_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        draw_channels(SMALL, 1).save(name)
    assert Channels.load(name) == old and os.listdir() == [name]


def test_splits_keep_draws_apart_even_with_copies():
    channels = draw_channels(SMALL, 0, 20)
    doubled = concatenate([channels, channels])
    parts = [set(fingerprints(doubled[split_rows(doubled, split)])) for split in ("train", "validation", "test")]
    assert list(map(len, parts)) == [16, 2, 2] and len(set.union(*parts)) == 20
    doubled.save("c.mat")
    env = gymnasium.make_vec("RisMec-v0", 500, scenario=SMALL, channels="c.mat")
    env.reset(seed=0)
    assert set(fingerprints(env.channels)) == parts[0]
