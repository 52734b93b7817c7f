"""Which axis of a user's arrays is which. Each message's advice is followed."""

import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import line_of_devices
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from rismec_env import Channels, InputError, Scenario, draw_channels

SCENARIO = Scenario()
CHANNELS = draw_channels(SCENARIO, 0, 6)


def advice(*arguments, **options):
    """The axes that a refusal suggests."""
    with pytest.raises(InputError) as refusal:
        Channels.load(*arguments, **options)
    return re.findall(r'--channel-axes "([^"]*)"', str(refusal.value))


def saved(change, channels=CHANNELS):
    np.savez("c.npz", **{name: change(link) for name, link in vars(channels).items()})
    return "c.npz"


def parts(link, axis=-1):
    return np.stack([link.real, link.imag], axis)


@pytest.mark.parametrize("axes", [None, "element,device"])
def test_antennas_are_not_taken_for_draws(axes):
    arrays = Scenario(beacon_antennas=16, server_antennas=16)
    one = draw_channels(arrays, 0)
    savemat("c.mat", {"d": one.g_pu[:, 0].T, "f": one.g_pi, "r": one.g_iu[..., 0].T})
    links = "g_pu=d,h_um=d,g_pi=f,h_im=f,g_iu=r,h_ui=r"
    with pytest.raises(InputError, match="--set beacon_antennas=16 --set server_antennas=16"):
        Channels.load("c.mat", SCENARIO, axes=axes, links=links)
    as_antennas, as_draws = advice("c.mat", axes=axes, links=links)
    with warnings.catch_warnings(action="ignore"):
        for loaded in (
            Channels.load("c.mat", arrays, axes=axes, links=links),
            Channels.load("c.mat", axes=as_antennas, links=links),
        ):
            assert np.array_equal(loaded.g_pu, one.g_pu) and np.array_equal(loaded.g_pi, one.g_pi)
        assert np.array_equal(Channels.load("c.mat", axes=as_draws, links=links).g_pi, one.g_pi.T)


@pytest.mark.parametrize("scenario", [None, SCENARIO])
@pytest.mark.parametrize(
    ("change", "axes"),
    [
        (parts, "draw,device,element,complex"),
        (lambda link: parts(link, 0), "complex,draw,device,element"),
        (lambda link: np.stack([link, 2 * link, 3 * link], -1), "draw,device,element,subcarrier=0"),
        (lambda link: parts(np.stack([link, 2 * link, 3 * link], -1)), "draw,device,element,subcarrier=0,complex"),
    ],
)
def test_a_further_axis_is_named_in_the_advice(change, axes, scenario):
    assert advice(saved(change), scenario)[0] == axes
    assert Channels.load("c.npz", scenario, axes=axes) == CHANNELS


@pytest.mark.parametrize("scenario", [None, SCENARIO])
@pytest.mark.parametrize("axes", [None, "subcarrier=0"])
@pytest.mark.parametrize("place", [0, 1])
def test_draws_and_subcarriers_are_offered_both_ways_round(place, axes, scenario):
    path = saved(lambda link: np.stack([link, 2 * link, 3 * link], place))
    with pytest.raises(InputError) as refusal:
        Channels.load(path, scenario, axes=axes)
    offers = {count: text for text, count in re.findall(r'"([^"]*)" for (\d+) draws', str(refusal.value))}
    assert offers.keys() == {"6", "3"}
    assert Channels.load(path, scenario, axes=offers["6"]) == CHANNELS
    assert np.array_equal(Channels.load(path, scenario, axes=offers["3"]).g_iu[1], 2 * CHANNELS.g_iu[0])


def test_the_parts_of_one_draw_are_not_two_draws():
    as_parts, as_draws = advice(saved(parts, CHANNELS[0]))
    assert Channels.load("c.npz", axes=as_parts) == CHANNELS[0]
    assert np.array_equal(Channels.load("c.npz", axes=as_draws).g_iu[1], CHANNELS.g_iu[0].imag)


def test_picking_a_subcarrier(cli):
    saved(lambda link: np.stack([0 * link, 2 * link, link], 1))
    assert (
        cli("channels", "--channels", "c.npz", "--channel-axes", "draw,subcarrier=2,device,element", "--out", "d.npz")[
            0
        ]
        == 0
    )
    assert Channels.load("d.npz") == CHANNELS
    for pick, message in [("subcarrier", "as in subcarrier=0"), ("subcarrier=3", "3 here are counted from 0")]:
        with pytest.raises(InputError, match=message):
            Channels.load("c.npz", axes=f"draw,{pick},device,element")


def test_picking_a_subcarrier_in_long_form():
    CHANNELS.save("c.csv")
    header, *rows = Path("c.csv").read_text().splitlines()
    draw_channels(SCENARIO, 1, 6).save("other.csv")
    others = Path("other.csv").read_text().splitlines()[1:]
    rows = [f"subcarrier,{header}", *(f"2,{row}" for row in others), *(f"1,{row}" for row in rows), ""]
    Path("c.csv").write_text("\n".join(rows))
    (axes,) = advice("c.csv")
    assert Channels.load("c.csv", axes=axes) == CHANNELS


@pytest.mark.parametrize("count", [None, 4, 9])
@pytest.mark.parametrize("elements", [4, 20])
def test_as_many_antennas_as_devices(count, elements):
    scenario = Scenario(num_elements=elements, beacon_antennas=4, server_antennas=4)
    channels = draw_channels(scenario, 0, count)
    (axes,) = advice(saved(np.squeeze, channels), scenario)
    with warnings.catch_warnings(action="ignore"):
        assert Channels.load("c.npz", scenario, axes=axes) == channels


@settings(max_examples=150)
@given(st.lists(st.integers(1, 3), min_size=6, max_size=6), st.booleans(), st.booleans(), st.booleans())
def test_suggested_axes_always_load(sizes, reverse, squeeze, has_scenario):
    draws, devices, elements, beacon, server, own = sizes
    scenario = line_of_devices(
        devices, num_elements=elements, beacon_antennas=beacon, server_antennas=server, device_antennas=own
    )
    channels = draw_channels(scenario, 0, draws)
    saved(lambda link: (np.squeeze if squeeze else np.asarray)(link.T if reverse else link), channels)
    known = scenario if has_scenario else None
    with warnings.catch_warnings(action="ignore"):
        try:
            loaded = Channels.load("c.npz", known)
        except InputError:
            loaded = Channels.load("c.npz", known, axes=advice("c.npz", known)[-1])
    assert np.array_equal(np.unique(loaded.g_iu), np.unique(channels.g_iu))


def test_no_surface_needs_no_element_axis():
    np.savez("c.npz", g_pu=CHANNELS.g_pu[:4].T, h_um=CHANNELS.h_um[:4].T)
    assert advice("c.npz", links="surface=0") == ["draw,device"]
    with warnings.catch_warnings(action="ignore"):
        for axes in ("device,draw", "device,element,draw"):
            assert np.array_equal(Channels.load("c.npz", links="surface=0", axes=axes).h_um, CHANNELS.h_um[:4])


@pytest.mark.parametrize("links", [None, "surface=0"])
def test_the_size_after_broadcasting_is_refused_at_once(links):
    direct = np.ones((100_000, 4), np.float32)
    shared = (
        {}
        if links
        else dict.fromkeys(("g_pi", "h_im"), np.ones(10_240)) | dict.fromkeys(("g_iu", "h_ui"), np.ones((4, 10_240)))
    )
    np.savez("c.npz", g_pu=direct, h_um=direct, **shared)
    scenario = Scenario(num_elements=10_240)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"100,000 draws.*past the limit"):
        Channels.load("c.npz", scenario, links=links)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**26
