import dataclasses
import re
from pathlib import Path

import pytest

from rismec_env import InputError, Scenario, draw_channels


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("max_beacon_power", "30 dBm", 1),
        ("bandwidth", "100kHz", 1e5),
        ("backscatter_circuit_power", "0.1 mW", 1e-4),
        ("backscatter_circuit_power", "100 µW", 1e-4),
        ("noise_density", "−120 dBm/Hz", 1e-15),
        ("snr_gap", "-15 dB", 10**-1.5),
        ("min_bits", "20 kbit", 2e4),
        ("initial_energy", "1 mJ", 1e-3),
        ("capacitance", "1e-26", 1e-26),
    ],
)
def test_quantities(field, text, value):
    assert getattr(Scenario(**{field: text}), field) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", 'Num_Elements = 10\r\nCAPACITANCE = 2e-26\r\nris_position = [3, −4, "5 m"]\r\n'),
        ("s.YAML", "Num_Elements: 010\r\ncapacitance: 2e-26\r\nris_position: [3, −4, 5 m]\r\n"),
        ("s.json", '{"NUM_ELEMENTS": 10.0,\r\n"capacitance": 2e−26, "ris_position": [3, -4, 5]}'),
    ],
)
def test_files_as_people_save_them(name, text, encoding):
    Path(name).write_bytes(text.encode(encoding))
    assert Scenario.load(name) == Scenario(num_elements=10, capacitance=2e-26, ris_position=(3, -4, 5))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("max_beacon_power=-1", "max_beacon_power"),
        ("max_beacon_power=100 kHz", "max_beacon_power must be a power"),
        ("noise_density=-120 dBm", "noise_density"),
        ("min_bits=20 kB", "min_bits"),
        ("bandwidth=10⁵", "bandwidth"),
        ("bandwidth=nan", "bandwidth"),
        ("bandwith=1", "did you mean 'bandwidth'"),
        ("ris_position=12,2", "ris_position and device_positions[0]"),
        ("harvester_b=3", "harvester_b"),
        ("num_elements=2.5", "num_elements"),
        ("num_elements=1e12", "num_elements"),
        ("min_bits=1,2", "min_bits has 2 values"),
        ("phase_bits=9", "phase_bits"),
        ("num_elements", "field=value"),
    ],
)
def test_nonsense_is_refused_in_one_line(cli, setting, message):
    status, output, error = cli("scenario", "--set", setting)
    assert (status, output, error.count("\n")) == (2, "", 1) and message in error


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.yaml", "bandwidth: 1\nbandwidth: 2", "twice"),
        ("s.json", '{"bandwidth": 1, "Bandwidth": 2}', "twice"),
        ("s.json", "[1]", "field names"),
        ("s.toml", "format_version = 2", "upgrade"),
        ("s.toml", "bandwidth = ", "s.toml"),
        ("s.toml", "#" * 2**21, "limit"),
        ("s.ini", "", ".toml"),
        ("s.toml", " \n", "field names"),
    ],
    ids=range(8),
)
def test_bad_files(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        Scenario.load(name)


def test_the_printed_scenario_reads_back(cli):
    status, output, _ = cli(
        "scenario", "rician", "--set", "device_positions=[[9,1],[8,2,1]]", "--set", "min_bits=1 kbit,2 kbit"
    )
    Path("s.toml").write_text(output)
    expected = Scenario(rician_factor=10, device_positions=[(9, 1), (8, 2, 1)], min_bits=[1e3, 2e3])
    assert status == 0 and "Link budget" in output and Scenario.load("s.toml") == expected


def test_shipped_scenarios():
    large = Scenario.load("large")
    assert Scenario.load("paper") == Scenario() and (large.num_devices, large.num_elements) == (16, 256)


@pytest.mark.parametrize(
    "value",
    ["[0,001, 0,002]", "[1,5; 2,5]", "[0.5, 1,5]", "[0,001; 0,002]", "[1,5e-3,\n 2,5e-3, 1]", "[20,000]", "[1,5 mJ]"],
)
@pytest.mark.parametrize(
    ("name", "text"),
    [("s.yaml", "initial_energy: %s"), ("s.toml", "initial_energy = %s"), ("s.json", '{"initial_energy": %s}')],
)
def test_decimal_commas_in_a_list_are_refused(cli, name, text, value):
    Path(name).write_text(text % value + "\n")
    with pytest.raises(InputError, match=r"line 1: .* could be one number or two"):
        Scenario.load(name)
    status, _, message = cli("scenario", "--set", f"initial_energy={value[1:-1]}")
    assert status and "initial_energy" in message and "one number or two" in message


@pytest.mark.parametrize(
    ("name", "text"), [("s.yaml", "min_bits: %s"), ("s.toml", "min_bits = %s"), ("s.json", '{"min_bits": %s}')]
)
def test_a_doubtful_list_of_the_right_length_is_read_with_a_warning(name, text):
    Path(name).write_text(text % "[1,2, 3,4]")
    with pytest.warns(UserWarning, match="1,2 could be one number or two.*read as two"):
        assert Scenario.load(name).min_bits == (1, 2, 3, 4)


def test_a_doubtful_setting_of_the_right_length_is_read_with_a_warning(cli):
    status, output, message = cli("scenario", "--set", "min_bits=1,2, 3,4")
    Path("s.toml").write_text(output)
    assert status == 0 and "read as two" in message and Scenario.load("s.toml").min_bits == (1, 2, 3, 4)


@pytest.mark.parametrize(
    ("name", "text"), [("s.yaml", "snr_gap: 0,5"), ("s.toml", "snr_gap = 0,5"), ("s.json", '{"snr_gap": 0,5}')]
)
def test_a_decimal_comma_in_one_value_is_the_cause(cli, name, text):
    Path(name).write_text(text)
    with pytest.raises(InputError, match="decimal point"):
        Scenario.load(name)
    assert "decimal point" in cli("scenario", "--set", "snr_gap=0,5")[2]


def test_plain_lists_need_no_spaces():
    Path("s.yaml").write_text(
        "device_positions: [[9,1], [8,2,1],[7,0], [6,10]]  # not [0,001]\ninitial_energy: [0,0, 1e-3,1e-3]\n"
        "min_bits: [1000,2000,0,4000]\n"
    )
    assert Scenario.load("s.yaml") == Scenario(
        device_positions=[(9, 1), (8, 2, 1), (7, 0), (6, 10)],
        initial_energy=[0, 0, 1e-3, 1e-3],
        min_bits=[1000, 2000, 0, 4000],
    )


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("min_bits", "20 KB", 160_000),
        ("min_bits", "20 kB", 160_000),
        ("min_bits", "0.1 MB", 800_000),
        ("min_bits", "20 KiB", 163_840),
        ("min_bits", "500 bytes", 4000),
        ("initial_energy", "1 mWh", 3.6),
        ("noise_density", "-120 dBm", 1e-15),
        ("reference_gain", -30, 1e-3),
        ("max_beacon_power", "-10", 1e-4),
    ],
)
def test_the_advice_on_a_unit_gives_the_right_value(field, text, value):
    with pytest.raises(InputError) as refusal:
        Scenario(**{field: text})
    advised = re.search(r"write '(.*?)'", str(refusal.value))[1]
    assert getattr(Scenario(**{field: advised}), field) == pytest.approx(value, rel=1e-12)


def test_a_rate_is_no_number_of_bits():
    with pytest.raises(InputError, match="multiply it by frame_duration"):
        Scenario(min_bits="20 kbps")


@pytest.mark.parametrize(
    ("field", "value", "meaning"),
    [
        ("deadline", "2 s", "number of frames"),
        ("deadline", ["2 s", 1, 1, 1], "number of frames"),
        ("num_frames", "10 s", "number of frames"),
        ("burst_frames", "400 ms", "in frames"),
        ("harvester_steepness", "0.15 /mW", "in 1/W"),
    ],
)
def test_a_field_with_no_unit_says_what_it_counts(field, value, meaning):
    with pytest.raises(InputError, match=meaning):
        Scenario(frame_duration="100 ms", **{field: value})


def test_a_subclass_may_change_defaults_but_not_add_fields():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Larger(Scenario):
        num_elements: int = 64

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class WithServer(Scenario):
        server_frequency: float = 1e9

    assert draw_channels(Larger(), 0) == draw_channels(Scenario(num_elements=64), 0)
    with pytest.raises(InputError, match="WithServer adds server_frequency"):
        WithServer()
