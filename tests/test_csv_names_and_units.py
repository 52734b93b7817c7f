"""Column names as R writes them, a row of units under the header, and further fields of a decision."""

from pathlib import Path

import numpy as np
import pytest
from conftest import line_of_devices

from rismec_env import Channels, InputError, draw_channels
from rismec_env.files.decision_file import FIELDS, StoredField, read_decisions

pytestmark = pytest.mark.filterwarnings("error")
CHANNELS = draw_channels(line_of_devices(2, num_elements=3), 0, 5)
PHASES = [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]


def saved(*rows):
    Path("t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return "t.csv"


def fields_in(*rows, known=FIELDS):
    return read_decisions(saved(*rows), known)[""].fields


@pytest.mark.parametrize(
    "parts",
    [
        {"{}.{}": np.asarray},
        {"{}.{}.": np.asarray},
        {"Re.{}..{}": np.real, "Im.{}..{}": np.imag},
        {"real.{}.{}.": np.real, "imag.{}.{}.": np.imag},
        {"{}.re.{}": np.real, "{}.im.{}": np.imag},
        {"{}.{}.re": np.real, "{}.{}.im": np.imag},
        {"Mod.{}.{}": np.abs, "Arg.{}.{}": np.angle},
    ],
    ids=" ".join,
)
def test_links_with_the_names_of_r(parts):
    columns = {'""': [f'"{number}"' for number in range(1, 6)]}
    for name, link in vars(CHANNELS).items():
        for index in np.ndindex(link.shape[1:]):
            place = ".".join(str(at + 1) for at in index)
            columns |= {f'"{form.format(name, place)}"': take(link[:, *index]) for form, take in parts.items()}
    loaded = Channels.load(saved(columns, *zip(*columns.values(), strict=True)))
    for name, link in vars(CHANNELS).items():
        np.testing.assert_allclose(getattr(loaded, name), link, rtol=1e-12)


def test_decisions_as_r_writes_them():
    assert fields_in(["phases.1", "phases.2"], *PHASES)["phases"].tolist() == PHASES
    rows = [1, "phases", 1, 0.5], [1, "beacon_power", "NA", 2], [1, "feasible", "NA", "NA"]
    fields = fields_in(["draw", "field", "index", "value"], *rows)
    assert fields["beacon_power"] == 2 and np.isnan(fields["feasible"])


def long_form(units):
    CHANNELS.save("c.csv")
    header, *rows = ([line] for line in Path("c.csv").read_text().splitlines())
    return saved(header, [units], *rows)


@pytest.mark.parametrize("units", ["-,,-,-,,-,", "index,name,index,index,[V/V],(linear),", "# -,-,-,-,-,-,-"])
def test_units_over_gains_in_long_form(units):
    assert Channels.load(long_form(units)) == CHANNELS


def test_units_that_gains_do_not_have():
    with pytest.raises(InputError, match="the row of units gives g_pu in dB"):
        Channels.load(long_form(",,,,dB,dB,"))
    with pytest.raises(InputError, match="the row of units gives g_pu in mV/V"):
        Channels.load(long_form(",,,,mV/V,mV/V,"))
    with pytest.warns(UserWarning, match="the row of units gives .* in volts"):
        assert Channels.load(long_form(",,,,volts,volts,")) == CHANNELS
    path = saved(["g_pu", "h_um"], ["dB", "[dB]"], [-20, -40], [-40, -60], [-20, -20])
    with pytest.raises(InputError, match=r"g_pu in dB.*g_pu=db\(g_pu\)"):
        Channels.load(path, links="surface=0")
    channels = Channels.load(path, links="g_pu=db(g_pu),h_um=db(h_um),surface=0", axes="draw,device")
    np.testing.assert_allclose(channels.h_um, [[0.01], [0.001], [0.1]])


@pytest.mark.parametrize("header", [["phases_1", "phases_2"], [0, 1], ["# phases_1", "phases_2"]])
@pytest.mark.parametrize(("unit", "scale"), [("-", 1), ("rad", 1), ("[deg]", 180 / np.pi), ("°", 180 / np.pi)])
def test_units_over_phases(header, unit, scale):
    np.testing.assert_allclose(fields_in(header, [unit] * 2, *np.multiply(PHASES, scale))["phases"], PHASES)


def test_units_over_other_fields():
    header = ["phases_1", "active_time_1", "beacon_power"]
    assert fields_in(header, ["rad", "s", "W"], [0.1, 0.2, 0.3])["active_time"] == 0.2
    for rows, message in [
        ([header, ["rad", "ms", "W"], [0.1, 0.2, 0.3]], "active_time in ms, but it is read in s"),
        ([header, ["rad", "s", "dBm"], [0.1, 0.2, 0.3]], "beacon_power in dBm"),
        ([["draw", "element", "phase"], ["-", "-", "deg"], [1, 1, 20]], "phases in deg"),
    ]:
        with pytest.raises(InputError, match=message):
            fields_in(*rows)


def test_further_fields_come_from_the_table():
    known = FIELDS | {"place": StoredField(2, "m"), "weight": StoredField("K", is_complex=True)}
    np.savez("d.npz", place=[[1, 2]], weight_real=[[3]], weight_imag=[[4]])
    rows = ["place", 0, 1], ["place", 1, 2], ["weight_real", 0, 3], ["weight_imag", 0, 4]
    for fields in (
        read_decisions("d.npz", known)[""].fields,
        fields_in(["place_1", "place_2", "weight_1_re", "weight_1_im"], [1, 2, 3, 4], known=known),
        fields_in(["field", "index", "value"], *rows, known=known),
    ):
        assert {name: values.tolist() for name, values in fields.items()} == {"place": [[1, 2]], "weight": [[3 + 4j]]}
    assert [known[name].width({"K": 5}) for name in ("place", "weight")] == [2, 5]


def test_a_misspelt_method_is_named():
    rows = [["mine", 0, 0.1], ["mine", 1, 0.2], ["other", 0, 0.3], ["Other", 1, 0.4]]
    with pytest.raises(InputError, match="2 of 'mine', 1 of 'other', 1 of 'Other'"):
        fields_in(["method", "draw", "phases_1"], *rows)


@pytest.mark.parametrize("padding", range(3))
def test_a_long_file_in_utf_8_stays_so_wherever_its_characters_fall(padding):
    Path("t.csv").write_text(" " * padding + "−1\n" * 15_000, "utf-8")
    assert (read_decisions("t.csv")[""].fields["phases"] == -1).all()
