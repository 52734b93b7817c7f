"""Channel files as other people's simulators save them."""

import struct
import warnings
import zipfile
import zlib
from pathlib import Path

import gymnasium
import h5py
import hdf5storage
import numpy as np
import pytest
from conftest import DATA
from scipy.io import savemat

from rismec_env import Channels, InputError, Scenario, draw_channels
from rismec_env.files.decision_file import read_decisions

SCENARIO = Scenario(num_elements=6)
CHANNELS = draw_channels(SCENARIO, 0, 9)
SAVERS = [savemat, lambda path, content: hdf5storage.savemat(path, content, store_python_metadata=False)]


def changed(**links):
    return Channels(**vars(CHANNELS) | links)


def cells(array):
    held = np.empty((1, len(array)), object)
    held[0] = list(array)
    return held


@pytest.mark.parametrize("save", SAVERS)
def test_other_names_structs_cells_and_conjugates(save):
    by_device = cells(CHANNELS.g_iu.transpose(1, 2, 0))
    content = {
        "G": CHANNELS.h_im.conj(),
        "a": {"b": {"Hr": by_device}},
        "g_pu": cells(CHANNELS.g_pu),
        "g_pi": CHANNELS.g_pi[0],
    }
    save("c.mat", content)
    links = {"h_im": "conj(G)", "g_iu": "a.b.Hr", "h_ui": "a.b.Hr", "h_um": 0}
    expected = changed(h_ui=CHANNELS.g_iu, h_um=0 * CHANNELS.h_um, g_pi=np.tile(CHANNELS.g_pi[0], (9, 1)))
    assert Channels.load("c.mat", links=links) == Channels.load("c.mat", SCENARIO, links=links) == expected
    assert gymnasium.make("RisMec-v0", scenario=SCENARIO, channels="c.mat", channel_links=links).reset()[0].any()
    with pytest.raises(InputError, match="h_um is missing"):
        Channels.load("c.mat", links={name: links[name] for name in ("h_im", "g_iu", "h_ui")})


def test_an_array_of_structs_and_version_4():
    records = np.array([tuple(vars(draw).values()) for draw in CHANNELS], [(name, object) for name in vars(CHANNELS)])
    savemat("c.mat", {"draws": records})
    assert Channels.load("c.mat") == CHANNELS
    savemat("old.mat", vars(CHANNELS[0]), format="4")
    assert Channels.load("old.mat") == CHANNELS[0]


@pytest.mark.parametrize("form", ["text", "binary", "zip", "hdf5", "v7"])
def test_files_that_octave_saved(form):
    grid = np.arange(1.0, 25).reshape((2, 3, 4), order="F") * (1 + 0.5j)
    links = "g_pu=D, h_um=power(P), g_pi=s.inner.G, h_im=s.inner.G, g_iu=H, h_ui=C"
    with pytest.warns(UserWarning, match="no phase"):
        channels = Channels.load(DATA / "octave" / f"{form}.mat", links=links)
    each = grid.transpose(2, 0, 1)
    assert channels == Channels(each[..., 0], each[:, 0], each, np.full((4, 2), 3), each, each[:, 0])


def test_a_folder_with_a_planar_surface_and_parts_on_the_last_axis():
    Path("set").mkdir()
    for name, link in vars(CHANNELS).items():
        link = link.reshape(*link.shape[:-1], 2, 3) if link.shape[-1] == 6 else link
        np.save(f"set/{name}.npy", np.stack([link.real, link.imag], -1))
    assert Channels.load("set", axes="draw,device,row,column,complex") == CHANNELS
    with pytest.raises(InputError):
        Channels.load("set", SCENARIO)


def test_antenna_axes_in_any_order():
    scenario = Scenario(num_elements=6, beacon_antennas=3, server_antennas=3, device_antennas=2)
    channels = draw_channels(scenario, 0, 9)
    savemat("c.mat", {name: link.T for name, link in vars(channels).items()})
    assert Channels.load("c.mat", scenario) == channels
    square = Scenario(num_elements=6, beacon_antennas=4)
    savemat("d.mat", vars(channels := draw_channels(square, 0, 9)))
    with pytest.raises(InputError, match=r"ambiguous.*g_pu="):
        Channels.load("d.mat", square)
    assert Channels.load("d.mat", square, axes={"g_pu": "draw,device,beacon_antenna"}) == channels


@pytest.mark.parametrize(("form", "stored"), [("power", lambda x: x**2), ("db", lambda x: 20 * np.log10(x))])
def test_power_gains_with_no_surface(form, stored):
    np.save("gains.npy", stored(np.abs(CHANNELS.g_pu)))
    channels = Channels.load("gains.npy", links=f"g_pu={form}(gains),h_um={form}(gains),surface=0")
    np.testing.assert_allclose([channels.g_pu, channels.h_um], [np.abs(CHANNELS.g_pu)] * 2)
    assert channels.num_elements == 0


@pytest.mark.parametrize("column", ["{name}_{place}_{part}", "{part}({name}_{place})"])
def test_a_row_for_each_draw(column):
    header, columns = ["label"], [["x"] * 9]
    for name, link in vars(CHANNELS).items():
        for index in np.ndindex(link.shape[1:]):
            for part, take in (("re", np.real), ("im", np.imag)):
                header.append(column.format(name=name, place="_".join(str(at + 1) for at in index), part=part))
                columns.append(list(map(repr, take(link[(slice(None), *index)]).tolist())))
    Path("c.csv").write_text("".join(",".join(row) + "\n" for row in [header, *zip(*columns, strict=True)]))
    assert Channels.load("c.csv") == CHANNELS
    Path("c.csv").write_text(Path("c.csv").read_text().replace("g_pi_3", "g_pi_2", 1))
    with pytest.raises(InputError, match="columns of g_pi"):
        Channels.load("c.csv")


def test_the_command_lists_a_file_and_says_what_it_needs(cli):
    savemat("c.mat", {"G": CHANNELS.h_im} | {name: link for name, link in vars(CHANNELS).items() if name != "h_im"})
    status, listing, message = cli("channels", "--channels", "c.mat")
    assert status == 2 and "holds G (9, 6)" in listing and "--channel-links h_im=NAME" in message
    flags = "--channels", "c.mat", "--channel-links", "h_im=G", "--set", "num_elements=6"
    assert cli("channels", *flags, "--out", "ours.npz")[0] == 0 and Channels.load("ours.npz") == CHANNELS
    assert cli("train", *flags, "--steps", 0, "--out", "run")[0] == cli("train", "--resume", "--out", "run")[0] == 0


@pytest.mark.parametrize("row", ["#DIV/0!,2", "NaN,NaN", "#N/A,#N/A"])
def test_a_spoiled_first_row_is_not_dropped(row):
    Path("c.csv").write_text(f"Run 3\ng_pu_1,h_um_1\n{row}\n1,2\n3,4\n")
    with pytest.raises(InputError, match="line 3"):
        Channels.load("c.csv", links="surface=0")


def test_a_header_that_names_no_variable_is_the_cause():
    Path("c.csv").write_text("gain of device one,gain of device two\n0.1,0.2\n")
    with pytest.raises(InputError, match="line 1: 'gain of device one' is not a column's name"):
        Channels.load("c.csv")


@pytest.mark.parametrize("form", ["text", "binary", "hdf5", "zipped_v6"])
def test_octave_variables_of_every_kind_beside_decisions(form):
    with warnings.catch_warnings(action="ignore"):
        (arrays,) = read_decisions(DATA / "octave" / f"kinds_{form}.mat").values()
    assert np.array_equal(arrays.fields["phases"], np.arange(1, 10).reshape(3, 3).T / 10)
    assert arrays.fields["feasible"].tolist() == [[1, 0, 1]]
    assert arrays.draw_numbers.tolist() == [[3, 2, 1]] and arrays.draw_axis == "last"


def test_octaves_empty_arrays_are_not_gains():
    path = DATA / "octave" / "no_surface.mat"
    channels = Channels.load(path)
    assert channels.num_elements == 0 and channels.g_pu.tolist() == [[1j, 2j], [3j, 4j], [5j, 6j]]
    with pytest.raises(InputError, match=r"h_um is empty.*h_um=0"), warnings.catch_warnings(action="ignore"):
        Channels.load(path, links="h_um=g_pi")


def test_a_mat_file_of_plain_text():
    np.savetxt("g_pu.mat", CHANNELS.g_pu.real, "%16.8e")
    np.testing.assert_allclose(Channels.load("g_pu.mat", SCENARIO, links="h_um=0,surface=0").g_pu, CHANNELS.g_pu.real)


@pytest.mark.parametrize("name", ["c.h5", "c.hdf5"])
@pytest.mark.filterwarnings("error")
def test_hdf5_files(name):
    square = draw_channels(Scenario(num_elements=4), 0, 4)
    square.save(name)
    assert Channels.load(name) == square
    with h5py.File(name, "w") as file:
        file.attrs["axes"] = "draw,device,element"
        for link, gains in vars(CHANNELS).items():
            file[f"run/{link}"] = gains.view([("Re", float), ("Im", float)])
    assert Channels.load(name) == CHANNELS
    with h5py.File(name, "a") as file:
        file.move("run/h_im", "a/b/G")
        file["run/g_pu"].attrs["scale"] = 1e-3
    with pytest.warns(UserWarning, match=r"run\.g_pu\.scale is not read"):
        assert Channels.load(name, links="h_im=/a/b/G") == CHANNELS


@pytest.mark.parametrize("name", ["c.npz", "c.mat", "c.h5", "folder"])
def test_every_variable_that_is_left_out_is_named(name):
    arrays = vars(CHANNELS) | {"beta": np.ones(4)}
    np.savez("c.npz", **arrays)
    savemat("c.mat", arrays)
    with h5py.File("c.h5", "w") as file:
        file.update(arrays)
    Path("folder").mkdir()
    for variable, array in arrays.items():
        np.save(f"folder/{variable}.npy", array)
    with pytest.warns(UserWarning, match="beta is not read"):
        assert Channels.load(name) == CHANNELS


def test_arrays_appended_to_one_npy_file_are_refused():
    with open("g_pu.npy", "wb") as file:
        for draw in CHANNELS:
            np.save(file, draw.g_pu)
    with pytest.raises(InputError, match="several arrays"):
        Channels.load("g_pu.npy", links="h_um=0,surface=0")


@pytest.mark.parametrize("save", SAVERS)
def test_a_cell_for_each_link(save):
    save("c.mat", {"C": cells([*vars(CHANNELS).values(), np.ones(2)])})
    links = {name: f"C{{{number}}}" for number, name in enumerate(vars(CHANNELS), 1)}
    with pytest.warns(UserWarning, match=r": C\{7\} is not read"):
        assert Channels.load("c.mat", links=links | {"g_iu": "C{1, 3}"}) == CHANNELS
    for cell, message in [
        ("C", r"different shapes, \(9, 4\), \(9, 6\), \(9, 4, 6\).*g_pu=C\{1\}"),
        ("C{0}", r"no C\{0\}: C has \(1, 7\) cells, counted from 1"),
        ("C{2,1}", r"no C\{2,1\}"),
        ("C{1}{1}", r"no variable C\{1\}\{1\}"),
    ]:
        with pytest.raises(InputError, match=message):
            Channels.load("c.mat", links=f"g_pu={cell},h_um=0,surface=0")


@pytest.mark.parametrize("form", ["text", "binary", "hdf5"])
def test_octaves_cells_among_variables_that_hold_no_gains(form):
    gains = np.array([[1, 2], [3, 4], [5, 6]]) * 1j
    links = "g_pu=C{2,1}{1}, h_um=C{4}.H, surface=0"
    with pytest.warns(UserWarning, match="real_sparse.* not read"):
        channels = Channels.load(DATA / "octave" / f"extras_{form}.mat", links=links, axes="draw,device")
    assert np.array_equal([channels.g_pu, channels.h_um], [2 * gains, 3 * gains])


def spoiled_npz(arrays):
    np.savez("c.npz", **arrays, method=None)
    with zipfile.ZipFile("c.npz", "a") as archive:
        archive.writestr("extra.npy", "not an array")
        with archive.open("cut.npy", "w") as file:  # a vector as long as the draws, with no data
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (9,)})
    return "c.npz"


def spoiled_mat(arrays):
    savemat("extra.mat", {"extra": {"log": np.ones(50)}})
    savemat("c.mat", arrays)
    with open("c.mat", "ab") as file:
        file.write(Path("extra.mat").read_bytes()[128:-100])
    return "c.mat"


def spoiled_hdf5(arrays):
    with h5py.File("c.h5", "w") as file:
        file.update(arrays)
        file["a_type"] = np.dtype("f4")
        file["a_circle"] = file
        file[b"caf\xe9"] = 1
        file.attrs[b"caf\xe9"] = 1
        file["a_link"] = h5py.ExternalLink("absent.h5", "/")
        file.create_dataset("extra", (9,), float, compression="gzip").id.write_direct_chunk((0,), b"not gzip")
    return "c.h5"


def spoiled_folder(arrays):
    Path("set").mkdir()
    np.savez("set/links.npz", **arrays)
    Path("set/extra.mat").write_bytes(b"\0" * 7)
    return "set"


@pytest.mark.parametrize("save", [spoiled_npz, spoiled_mat, spoiled_hdf5, spoiled_folder])
def test_a_member_that_is_not_needed_may_be_damaged(save):
    with pytest.warns(UserWarning, match="extra.* not read"):
        assert Channels.load(save(vars(CHANNELS))) == CHANNELS


@pytest.mark.parametrize("save", [spoiled_npz, spoiled_mat, spoiled_hdf5])
def test_a_damaged_member_matters_only_where_it_is_needed(save):
    phases = np.angle(CHANNELS.g_pi)
    path = save({"phases": phases})
    with pytest.warns(UserWarning, match="extra.* not read"):
        assert np.array_equal(read_decisions(path)[""].fields["phases"], phases)
    with pytest.raises(InputError, match="damaged: extra cannot be read"):
        Channels.load(path, links="g_pu=extra,h_um=0,surface=0")


def test_one_hdf5_array_under_two_names():
    with h5py.File("c.h5", "w") as file:
        file["g_pu"] = CHANNELS.g_pu
        file["h_um"] = file["g_pu"]
    assert np.array_equal(Channels.load("c.h5", links="surface=0", axes="draw,device").h_um, CHANNELS.g_pu)


def test_a_struct_past_the_limit_is_not_unpacked():
    savemat("c.mat", {"result": {"g_pu": CHANNELS.g_pu}})
    saved = Path("c.mat").read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + saved[136:])
    Path("c.mat").write_bytes(saved[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="past the limit"):
        Channels.load("c.mat")
