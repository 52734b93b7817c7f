"""The look of plots."""

from hypothesis import given
from hypothesis import strategies as st

from rismec_cli.plots.style import styles_of
from rismec_cli.plots.sweep import _axis


@given(st.lists(st.text(max_size=8), max_size=6, unique=True))
def test_a_method_keeps_its_style_and_differs_in_grey(names):
    styles = styles_of(names)
    assert len({(style["marker"], style["fillstyle"]) for style in styles.values()}) == len(names)
    for name in names:
        assert all(styles[name][key] == styles_of([name])[name][key] for key in ("color", "marker"))


def test_a_sweep_in_dbm_has_that_axis():
    places, label = _axis("max_beacon_power", ["0.1", "1.0"], {"0.1": "20 dBm", "1.0": "30dBm"})
    assert places.tolist() == [20, 30] and label.endswith("(dBm)")
