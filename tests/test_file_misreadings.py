"""A file is read right, or refused with its cause. Nothing that could change the numbers is dropped in silence."""

import struct
import warnings
from pathlib import Path

import gymnasium
import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat

from baselines import solve_allocation
from rismec_env import Channels, InputError, Scenario, draw_channels

SQUARE = Scenario(num_elements=4)


def table(header, cells, end="\n"):
    places = ["g_pu,1,", "g_pi,,1", "g_iu,1,1", "h_um,1,", "h_ui,1,1", "h_im,,1"]
    Path("c.csv").write_text("\n".join([f"link,device,element,{header}", *(f"{p},{cells}" for p in places)]) + end)
    return "c.csv"


@pytest.mark.parametrize("header", ["gain,phase", "value,angle (deg)", "real,x", "gain,"])
def test_a_column_that_could_be_half_of_the_gain_is_refused(header):
    with pytest.raises(InputError, match="phase or imag"):
        Channels.load(table(header, "0.1,1.2"))


def test_other_unknown_columns_are_named():
    with pytest.warns(UserWarning, match="path_loss"):
        assert Channels.load(table("value,path_loss", "0.1+0.2i,-30")).g_pu == 0.1 + 0.2j


@pytest.mark.parametrize(("header", "cells"), [("value", "0.1234+0.5678i"), ("real,imag", "0.1,1.234567e-05")])
def test_a_file_cut_inside_its_last_number(header, cells):
    whole = Path(table(header, cells, end="")).read_text()
    with warnings.catch_warnings(action="ignore"):
        assert Channels.load("c.csv").h_im == Channels.load("c.csv").g_pu
    for lost in range(1, 11):
        Path("c.csv").write_text(whole[:-lost])
        with pytest.raises(InputError, match=r"cut off|cannot read"):
            Channels.load("c.csv")


def test_indices_in_scientific_notation():
    text = Path(table("value", "0.5")).read_text()
    Path("c.csv").write_text(text.replace(",1", ",1.000000e+00"))
    assert Channels.load("c.csv").g_iu.tolist() == [[0.5]]
    Path("c.csv").write_text(text.replace(",1", ",1.5e+00"))
    with pytest.raises(InputError, match="whole number"):
        Channels.load("c.csv")


def matlab_string(name):
    """A variable as MATLAB saves a `string`: an opaque object, with no dimensions."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, reference))


def test_a_matlab_string_beside_the_links(channels):
    savemat("c.mat", vars(channels))
    saved = Path("c.mat").read_bytes()
    Path("c.mat").write_bytes(saved[:128] + matlab_string("comment") + saved[128:])
    assert Channels.load("c.mat") == channels
    savemat("c.mat", {name: link for name, link in vars(channels).items() if name != "g_pu"})
    Path("c.mat").write_bytes(saved[:128] + matlab_string("g_pu") + Path("c.mat").read_bytes()[128:])
    with pytest.raises(InputError, match=r"g_pu must be a numeric array, and is \(a MATLAB object"):
        Channels.load("c.mat")


@pytest.mark.parametrize("save", [savemat, hdf5storage.savemat])
def test_a_missing_link_lists_what_is_there(channels, save):
    save("c.mat", {"result": {"channels": vars(channels)}, "count": np.ones((2, 3))})
    with pytest.raises(InputError, match=r"g_pu is missing.*result.channels.g_iu \(30, 4, 20\)"):
        Channels.load("c.mat")


def test_variables_that_look_like_a_part_of_the_gains(channels):
    np.savez("c.npz", **vars(channels) | {"g_pu": channels.g_pu.real, "g_pu_imag": channels.g_pu.imag})
    with pytest.raises(InputError, match="g_pu_imag"):
        Channels.load("c.npz")
    np.savez("c.npz", **vars(channels), path_loss=1e-3)
    with pytest.warns(UserWarning, match="path_loss"):
        Channels.load("c.npz")


def test_a_variable_that_is_named_after_a_real_link(channels):
    links = {"G": channels.g_pu.real, "h_um": channels.h_um}
    np.savez("c.npz", **links, G_y=channels.g_pu.imag)
    with pytest.raises(InputError, match="G_y looks like its other half"):
        Channels.load("c.npz", links="g_pu=G,surface=0")
    np.savez("c.npz", **links, G_exponent=3, Gain=np.ones(3), h_um_y=channels.h_um.imag)
    with pytest.warns(UserWarning, match="G_exponent, Gain, h_um_y are not read"):
        assert np.array_equal(Channels.load("c.npz", links="g_pu=G,surface=0").g_pu, channels.g_pu.real)


def save_folder(path, arrays):
    Path(path).mkdir(exist_ok=True)
    for name, array in arrays.items():
        if array.ndim > 1:
            np.save(f"{path}/{name}.npy", array)
        else:
            np.savetxt(f"{path}/{name}.csv", array, "%d", header=name, comments="")


SAVERS = {"c.npz": lambda path, arrays: np.savez(path, **arrays), "c.mat": savemat, "set": save_folder}


@pytest.mark.parametrize("path", SAVERS)
@pytest.mark.parametrize("name", ["draw", "sample", "id"])
def test_channels_follow_their_draw_numbers(channels, path, name):
    order = np.random.default_rng(0).permutation(30)
    SAVERS[path](path, vars(channels[order]) | {name: order + 1})
    if name == "id":
        with pytest.raises(InputError, match="id seems to number the draws"):
            Channels.load(path)
    else:
        with pytest.warns(UserWarning, match=f"put in the order of {name}"):
            assert Channels.load(path) == channels


def test_channels_with_a_repeated_draw_number_are_refused(channels):
    np.savez("c.npz", **vars(channels), draw=np.arange(30) // 2)
    with pytest.raises(InputError, match="draw 0 is there twice"):
        Channels.load("c.npz")


@pytest.mark.parametrize("save", [savemat, hdf5storage.savemat])
def test_other_vectors_with_an_entry_for_each_draw_leave_the_order(channels, save):
    notes = np.array([np.ones(at % 3 + 1) for at in range(30)], object)
    save("c.mat", vars(channels) | {"draw": 30, "snr": np.linspace(9, 1, 30), "notes": notes, "ok": np.ones(30, bool)})
    with pytest.warns(UserWarning, match="are not read.*named draw"):
        assert Channels.load("c.mat") == channels


def test_each_link_can_have_its_own_order():
    channels = draw_channels(SQUARE, 0, 9)
    savemat("c.mat", vars(channels) | {"h_ui": channels.h_ui.swapaxes(1, 2)})
    with pytest.warns(UserWarning, match="h_ui is read in g_iu's order"):
        Channels.load("c.mat", axes="draw,device,element")
    with warnings.catch_warnings(action="error"):
        assert Channels.load("c.mat", axes="draw,device,element; h_ui=draw,element,device") == channels


def test_a_transposed_link_that_shows_in_its_powers_is_refused():
    channels = draw_channels(Scenario(num_elements=4, ris_position=(12, 4)), 0, 100)
    savemat("c.mat", vars(channels) | {"h_ui": channels.h_ui.swapaxes(1, 2)})
    with pytest.raises(InputError, match="other way round"):
        Channels.load("c.mat", axes="draw,device,element")


def test_gains_with_no_path_loss_draw_a_warning(scenario, channels):
    unit = Scenario(direct_exponent=0, reflected_exponent=0)
    draw_channels(unit, 0, 30).save("c.npz")
    for use in (
        lambda: Channels.load("c.npz", scenario),
        lambda: gymnasium.make("RisMec-v0", channels=Channels.load("c.npz")),
        lambda: gymnasium.make("RisMec-v0", channels=lambda _, rng, count: draw_channels(unit, rng, count)).reset(),
    ):
        with pytest.warns(UserWarning, match="path loss"):
            use()
    with warnings.catch_warnings(action="error"):
        for draw in channels:
            gymnasium.make_vec("RisMec-v0", channels=draw, split="all")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.toml", "max_beacon_power = 30 dBm", 'needs quotes, as in "30 dBm"'),
        ("s.toml", "num_elements = 3\nmin_bits = [1e4, 20 kbit]\n", 'line 2.*"20 kbit"'),
        ("s.json", '{"bandwidth": 100kHz}', '"100kHz"'),
        ("s.toml", 'max_beacon_power = "500 mw"', "letter case.*mW or MW"),
        ("s.yaml", "num_devices: 6", "length of device_positions"),
        ("s.toml", "noise_power = 1e-10", "over the bandwidth"),
    ],
)
def test_scenario_messages_name_the_cause(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        Scenario.load(name)


def test_a_scenario_in_a_windows_code_page():
    Path("s.toml").write_text('backscatter_circuit_power = "100 µW"\nsnr_gap = "–10 dB"', "cp1252")
    assert Scenario.load("s.toml") == Scenario(snr_gap=0.1)


def test_a_column_of_phases_is_told_its_shape(scenario, channels):
    with pytest.raises(InputError, match=r"the shape \(20,\) fits"):
        solve_allocation(scenario, channels[0], np.zeros((20, 1)))
