from pathlib import Path

import pytest

from rismec_env import InputError, Scenario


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
