"""CSV tables as pandas, NumPy, MATLAB and R write them, as channels and as decisions."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.stored import stored_policies
from rismec_env import Channels, InputError, Scenario, draw_channels
from rismec_env.envs.episode_kinds import ONE_FRAME

pytestmark = pytest.mark.filterwarnings("error")
SCENARIO = Scenario()
COUNT = 6
CHANNELS = draw_channels(SCENARIO, 0, COUNT)
PHASES = np.random.default_rng(0).uniform(0, 2 * np.pi, (COUNT, 20))
SHUFFLED = [3, 0, 5, 1, 4, 2]


def lines(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


def numbered(values, name, first=0, order=SHUFFLED):
    return lines([[name, *range(values.shape[1])], *([at + first, *values[at]] for at in order)])


def names(pattern, values):
    return [pattern.format(at + 1) for at in range(values.shape[1])]


# Each gives the text of a table that holds one array.
TABLES = {
    "pandas": lambda v: numbered(v, "", order=range(COUNT)),
    "pandas, shuffled": lambda v: numbered(v, ""),
    "pandas, index=False": lambda v: lines([range(v.shape[1]), *v]),
    "pandas, header=False": lambda v: numbered(v, "").partition("\n")[2],
    "pandas, read and saved again": lambda v: numbered(v, "Unnamed: 0"),
    "pandas, semicolons": lambda v: numbered(v, "").replace(",", ";").replace(".", ","),
    "pandas, spaces": lambda v: numbered(v, "").replace(",", " "),
    "draws from 1": lambda v: numbered(v, "Draw", first=1),
    "pandas, columns of floats": lambda v: numbered(v, "").replace(",0,1,2,3", ",0.0,1.0,2.0,3.0"),
    "columns from 1": lambda v: lines([range(1, v.shape[1] + 1), *v]),
    "savetxt": lambda v: lines(v, " "),
    "savetxt, a comment": lambda v: "# found by my method\n" + lines(v, " "),
    "savetxt, comments with numbers": lambda v: '# 6 draws, seed 0, 2" apart\n# 4,20\n' + lines(v),
    "savetxt, a comment with a word for each link's column": lambda v: "# my gains, run 3\n" + lines(v, " "),
    "savetxt, a comment that names the link": lambda v: "# the gains of g_pu\n" + lines(v, " "),
    "savetxt, a header": lambda v: "# " + lines([names("x{}", v), *v]),
    "savetxt, a header with its own delimiter": lambda v: "# " + lines([names("x{}", v)]) + lines(v, " "),
    "a title": lambda v: "My results\n\n" + lines(v),
    "a title with a comma": lambda v: "Run 3, 2024\n" + lines(v),
    "a spreadsheet's title": lambda v: "Results" + "," * (v.shape[1] - 1) + "\n" + lines(v),
    "a title over a header": lambda v: "Value, real and imag\n" + numbered(v, ""),
    "writetable": lambda v: lines([names("Var{}", v), *v]),
    "R": lambda v: lines([['""', *names('"V{}"', v)], *([f'"{at + 1}"', *v[at]] for at in SHUFFLED)]),
}


def replayed(path, count=COUNT, scenario=SCENARIO):
    draws = select_draws(scenario, count=count)
    policies = stored_policies(path, "mine").items()
    return {name: policy.function.replay(draws, ONE_FRAME, policy.solved_allocation) for name, policy in policies}


def phases_of(text, count=COUNT):
    Path("d.csv").write_text(text)
    (replay,) = replayed("d.csv", count).values()
    return replay.decision.phases


@pytest.mark.parametrize("form", TABLES)
def test_a_table_of_phases(form):
    assert np.array_equal(phases_of(TABLES[form](PHASES)), PHASES)


@pytest.mark.parametrize("form", TABLES)
def test_a_table_for_each_link(form):
    Path("set").mkdir()
    for name in ("g_pu", "h_um"):
        Path(f"set/{name}.csv").write_text(TABLES[form](getattr(CHANNELS, name)))
    loaded = Channels.load("set", links="surface=0", axes="draw,device")
    assert np.array_equal(loaded.g_pu, CHANNELS.g_pu) and np.array_equal(loaded.h_um, CHANNELS.h_um)
    assert np.array_equal(Channels.load("set/g_pu.csv", links="h_um=0,surface=0").g_pu, CHANNELS.g_pu)


@pytest.mark.parametrize(
    ("header", "told"),
    [
        (["method", *range(20)], "method is not read"),
        (["note", *names("phases_{}", PHASES)], "note is not read"),
        (["note", *names("theta{}", PHASES)], "theta are read as the phases|note is not read"),
        (names("Var{}", np.zeros((1, 21)))[-1:] + names("Var{}", PHASES), "Var21 is not read"),
        (None, "column 1 is not read"),
    ],
)
def test_a_text_column_is_left_out_and_named(header, told):
    rows = [["mine", *row] for row in PHASES]
    with pytest.warns(UserWarning, match=told):
        assert np.array_equal(phases_of(lines([header, *rows] if header else rows)), PHASES)


def test_a_method_column_tells_methods_apart():
    rows = [[name, at, *(scale * PHASES[at])] for at in SHUFFLED for name, scale in (("a", 1), ("b", 0.5))]
    Path("d.csv").write_text(lines([["method", "draw", *names("phases_{}", PHASES)], *rows]))
    found = {name: replay.decision.phases for name, replay in replayed("d.csv").items()}
    assert np.array_equal(found["mine: a + solved allocation"], PHASES)
    assert np.array_equal(found["mine: b + solved allocation"], PHASES / 2)


@pytest.mark.parametrize("name", ["draw", ""])
@pytest.mark.parametrize(
    ("numbers", "message"),
    [([0, 1, 1, 3, 4, 5], "1 is there twice, on lines 3 and 4"), ([0, 1, 2, 3, 4, 6], "draw 5 is missing")],
)
def test_repeated_and_missing_draws_are_refused(name, numbers, message):
    with pytest.raises(InputError, match=message):
        phases_of(lines([[name, *range(20)], *([at, *row] for at, row in zip(numbers, PHASES, strict=True))]))


def test_an_index_that_starts_again_leaves_the_file_order():
    with pytest.warns(UserWarning, match="file order"):
        assert np.array_equal(phases_of(lines([["", *range(20)], *([0, *row] for row in PHASES)])), PHASES)


@pytest.mark.parametrize("save", [savemat, lambda path, arrays: np.savez(path, **arrays)])
@pytest.mark.parametrize("name", ["draw", "sample"])
def test_arrays_follow_their_draw_numbers(save, name):
    path = "d.mat" if save is savemat else "d.npz"
    save(path, {"phases": PHASES[SHUFFLED].T, name: np.add(SHUFFLED, 1), "rho": 1})
    with pytest.warns(UserWarning, match="rho is not read"):
        (replay,) = replayed(path).values()
    assert np.array_equal(replay.decision.phases, PHASES)


def test_a_shuffled_variable_is_asked_about_if_it_has_a_number_for_each_draw():
    savemat("d.mat", {"phases": PHASES[SHUFFLED], "id": SHUFFLED})
    with pytest.warns(UserWarning, match="id is not read"), pytest.raises(InputError, match="id seems to number"):
        replayed("d.mat")
    savemat("d.mat", {"phases": PHASES, "element_order": np.arange(20)[::-1]})
    with pytest.warns(UserWarning, match="element_order is not read"):
        assert np.array_equal(replayed("d.mat").popitem()[1].decision.phases, PHASES)


def test_a_loop_variable_named_draw_is_left_out():
    savemat("d.mat", {"phases": PHASES, "draw": COUNT})
    with pytest.warns(UserWarning, match="draw is not read"):
        assert np.array_equal(replayed("d.mat").popitem()[1].decision.phases, PHASES)


def test_gains_in_another_order_give_shuffled_decisions_away():
    ((channels, _),) = select_draws(SCENARIO, count=COUNT).chunks()
    arrays = {"phases": PHASES[SHUFFLED], "g_pu": channels.g_pu[SHUFFLED]}
    np.savez("d.npz", **arrays)
    with pytest.raises(InputError, match="store their numbers as draw"):
        replayed("d.npz")
    np.savez("d.npz", **arrays, draw=SHUFFLED)
    assert np.array_equal(replayed("d.npz").popitem()[1].decision.phases, PHASES)


def test_a_square_table_has_a_row_for_each_draw():
    square = np.random.default_rng(1).uniform(0, 6, (20, 20))
    with pytest.warns(UserWarning, match="A header phases_1,phases_2"):
        assert np.array_equal(phases_of(lines(square), 20), square)
    assert np.array_equal(phases_of(lines([names("phases_{}", square), *square]), 20), square)


def test_only_a_table_with_no_names_may_have_a_column_for_each_draw():
    assert np.array_equal(phases_of(numbered(PHASES.T, "", order=range(20))), PHASES)
    with pytest.raises(InputError, match="needs 20 values"):
        phases_of(lines([names("phases_{}", PHASES.T), *PHASES.T]))


@pytest.mark.parametrize("first", [PHASES[0, :3], ["NaN"] * 20, ["x", *PHASES[0, 1:]]], ids=["short", "NaN", "text"])
def test_a_spoiled_first_row_is_no_title(first):
    with pytest.raises(InputError, match="line 1"):
        phases_of(lines([first, *PHASES[1:]]))


def test_the_numbers_of_a_wider_tables_columns_are_a_header():
    assert np.array_equal(phases_of(lines([range(20, 40), *PHASES])), PHASES)
    with pytest.raises(InputError, match="one is missing"):
        phases_of(lines([range(0, 40, 2), *PHASES]))


def test_an_index_of_texts_is_named():
    with pytest.warns(UserWarning, match="column 1 is not read"):
        assert np.array_equal(phases_of(lines([["", *range(20)], *(["a", *row] for row in PHASES)])), PHASES)


def test_of_several_columns_that_could_count_draw_does():
    rows = [[7, at, at / 10, *PHASES[at]] for at in SHUFFLED]
    with pytest.warns(UserWarning, match="trial, sample are not read"):
        assert np.array_equal(phases_of(lines([["trial", "draw", "sample", *range(20)], *rows])), PHASES)


@pytest.mark.parametrize("header", [[], [range(20)], [names("phases_{}", PHASES)]])
@pytest.mark.parametrize("at", [0, 1, COUNT - 1])
def test_an_emptied_row_is_named(header, at):
    line = len(header) + at + 1
    with pytest.warns(UserWarning, match=f"line {line}"), pytest.raises(InputError, match="give --draws 5"):
        phases_of(lines([*header, *PHASES[:at], [""] * 20, *PHASES[at + 1 :]]))


@pytest.mark.parametrize("header", [[], [["", *range(20)]], [["note", *names("phases_{}", PHASES)]]])
@pytest.mark.parametrize(
    "labels", ["#1,a,b,c,d,e", "a,b,# 3,c,%d,#e", "#0,#1,#2,#3,#4,#5", '"#a","#b","#c","#d","#e","#f"']
)
def test_a_label_may_start_as_a_comment_does(header, labels):
    rows = [[label, *row] for label, row in zip(labels.split(","), PHASES, strict=True)]
    with pytest.warns(UserWarning, match="as their label|is not read"):
        assert np.array_equal(phases_of(lines([*header, *rows])), PHASES)


@pytest.mark.parametrize("at", [0, 2])
def test_a_row_that_is_commented_out_is_named(at):
    text = lines(PHASES[:at]) + "# " + lines([PHASES[0] / 2]) + lines(PHASES[at:])
    with pytest.warns(UserWarning, match=f"line {at + 1}, are left out"):
        assert np.array_equal(phases_of(text), PHASES)


@pytest.mark.parametrize("name", ["phases_{}_deg", "phases_deg_{}", "phases_{} (deg)", "theta{}_deg", "phase_deg_{}"])
def test_phases_in_degrees_are_converted(name):
    small = PHASES / 10  # which could be radians too
    warnings.filterwarnings("ignore", ".*are read as the phases")
    np.testing.assert_allclose(phases_of(lines([names(name, small), *np.degrees(small)])), small, rtol=1e-14)
    assert np.array_equal(phases_of(lines([names(name.replace("deg", "rad"), small), *small])), small)


NUMBERINGS = {
    "id": lambda at: [at],
    "snapshot": lambda at: [at + 100],
    "draw": lambda at: [f"d{at}"],
    "file": lambda at: [f"run{at // 2}_{at % 2}.mat"],
    "trial,sample": lambda at: [at // 3, at % 3],
    "sample,trial": lambda at: [at, 7],
    "episode,frame": lambda at: [at // 2, at % 2],
}


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", NUMBERINGS)
def test_an_unread_numbering_is_asked_about_if_it_is_shuffled(columns, index):
    def table(order):
        header = [columns, *names("phases_{}", PHASES)]
        rows = [[*NUMBERINGS[columns](at), *PHASES[at]] for at in order]
        return lines([["", *header], *([at, *row] for at, row in enumerate(rows))] if index else [header, *rows])

    with pytest.raises(InputError, match=f"{columns.partition(',')[0]} .*to number the draws.*under the name draw"):
        phases_of(table(SHUFFLED))
    with pytest.warns(UserWarning, match="not read.*named draw"):
        assert np.array_equal(phases_of(table(range(COUNT))), PHASES)


def test_a_column_of_counts_is_no_numbering():
    rows = [[count, *row] for count, row in zip([31, 7, 12, 90, 8, 44], PHASES, strict=True)]
    with pytest.warns(UserWarning, match="iterations is not read"):
        assert np.array_equal(phases_of(lines([["iterations", *names("phases_{}", PHASES)], *rows])), PHASES)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("draw,element,phase", "{0},{1},{2}"),
        ("draw,field,index,value", "{0},phases,{1},{2}"),
        (",draw,field,index,value_real,value_imag", "7,{0},phases,{1},{2},0"),
    ],
)
def test_phases_in_long_form(header, row):
    rows = [row.format(draw + 1, at + 1, PHASES[draw, at]) for draw in SHUFFLED for at in range(20)]
    assert np.array_equal(phases_of("\n".join([header, *rows, ""])), PHASES)
    for spoiled, message in [
        (rows[1:], "missing for draw 4 and index 1"),
        ([*rows, rows[0]], "twice"),
        ([rows[0].replace(".", ","), *rows[1:]], "decimal commas"),
    ]:
        with pytest.raises(InputError, match=message):
            phases_of("\n".join([header, *spoiled, ""]))


def wide(parts, flatten=None):
    """All six links, with a column for each of `parts`: a pattern for its name, and a function of the gains."""
    columns = {"draw": range(COUNT)}
    for name, link in vars(CHANNELS).items():
        link = link.reshape(COUNT, -1, order=flatten) if flatten else link
        for index in np.ndindex(link.shape[1:]):
            place = "_".join(str(at + 1) for at in index)
            columns |= {pattern.format(name, place): take(link[:, *index]) for pattern, take in parts.items()}
    rows = list(zip(*columns.values(), strict=True))
    Path("c.csv").write_text(lines([columns, *(rows[at] for at in SHUFFLED)]))
    return "c.csv"


def assert_close(loaded):
    for name, link in vars(CHANNELS).items():
        np.testing.assert_allclose(getattr(loaded, name), link, rtol=1e-12)


def degrees(gains):
    return np.angle(gains, deg=True)


@pytest.mark.parametrize(
    "parts",
    [
        {"{}_{}": np.abs, "angle({}_{})": np.angle},
        {"abs({}_{})": np.abs, "angle({}_{})": np.angle},
        {"{}_{}_mag": np.abs, "{}_{}_phase": np.angle},
        {"{}_abs_{}": np.abs, "{}_angle_{}": np.angle},
        {"{}_{}": np.abs, "{}_{} phase (deg)": degrees},
        {"{}_re_{}": np.real, "{}_im_{}": np.imag},
        {"{}_{}": np.real, "imag({}_{})": np.imag},
    ],
    ids=" ".join,
)
def test_both_parts_of_each_gain_are_used(parts):
    assert_close(Channels.load(wide(parts)))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"{}_{}": np.abs, "angle({}_{})": degrees}, "looks like degrees"),
        ({"{}_{}": np.real, "angle({}_{})": np.angle}, "must be magnitudes"),
        ({"{}_{}": np.abs, "theta of {}_{}": np.angle}, "other half"),
        ({"{}_{}": np.abs, "{}_{}_ph": np.angle}, "g_pu_1_ph looks like its other half"),
        ({"{}_{}": np.real, "{}_{}_j": np.imag}, "g_pu_1_j looks like its other half"),
        ({"{}_{}_re": np.real, "y_{}_{}": np.imag}, "y_g_pu looks like its other half"),
        ({"{}_{}_deg": degrees}, "real and imaginary parts"),
        ({"{}_{}_im": np.imag}, "real and imaginary parts"),
    ],
)
def test_parts_that_make_no_gain_are_refused(parts, message):
    with pytest.raises(InputError, match=message):
        Channels.load(wide(parts))


def test_columns_beside_whole_gains_are_named():
    with pytest.warns(UserWarning, match="whole without its columns of magnitude"):
        assert Channels.load(wide({"{}_{}": np.asarray, "abs({}_{})": np.abs})) == CHANNELS


@pytest.mark.parametrize("scenario", [None, SCENARIO])
@pytest.mark.parametrize(("flatten", "axes"), [("C", "draw,device,element"), ("F", "draw,element,device")])
def test_a_flattened_link_is_asked_for_its_order(flatten, axes, scenario):
    path = wide({"{}_{}": np.asarray}, flatten)
    with pytest.raises(InputError, match=f'--channel-axes "{axes}".{{0,50}}{"NumPy" if flatten == "C" else "MATLAB"}'):
        Channels.load(path, scenario)
    with pytest.warns(UserWarning, match="g_iu is flattened"):
        assert Channels.load(path, scenario, axes=axes) == CHANNELS


def test_tables_in_a_folder_must_number_the_same_draws():
    Path("set").mkdir()
    Path("set/g_pu.csv").write_text(numbered(CHANNELS.g_pu, "draw"))
    Path("set/h_um.csv").write_text(numbered(CHANNELS.h_um, "draw", first=2))
    with pytest.raises(InputError, match="number different draws"):
        Channels.load("set", links="surface=0")


@pytest.mark.parametrize("parts", ["value_real,value_imag", "value,imag", "Re(gain),Im(gain)"])
def test_channels_in_long_form_with_a_text_column(parts):
    CHANNELS.save("c.csv")
    header, *rows = Path("c.csv").read_text().replace("real,imag", parts).splitlines()
    Path("c.csv").write_text("\n".join(["Gains, as measured", f"method,{header}", *(f"a,{row}" for row in rows), ""]))
    with warnings.catch_warnings(record=True, action="always") as told:
        assert Channels.load("c.csv") == CHANNELS
    assert len(told) == 1 and "'method' is not read" in str(told[0].message)
