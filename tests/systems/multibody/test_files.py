import random
import re
import warnings

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from koopnet import KoopnetError, KoopnetWarning
from koopnet.errors import DataError
from koopnet.systems import Multibody

INERTIAL = """<inertial><origin xyz="0.1 0.2 0.3" rpy="0.4 0.5 0.6"/><mass value="2"/>
  <inertia ixx="1" ixy="0.1" ixz="-0.2" iyy="1.2" iyz="0.05" izz="1.4"/></inertial>"""
URDF = f"""<?xml version="1.0"?>
<robot name="probe">
<link name="bus">{INERTIAL}<visual><geometry><mesh filename="$(find no)/such.stl"/></geometry></visual></link>
<link name="gimbal"/>
<link name="boom">{INERTIAL}</link>
<link name="tool">{INERTIAL}</link>
<joint name="reach" type="prismatic"><parent link="boom"/><child link="tool"/></joint>
<joint name="pan" type="continuous"><parent link="bus"/><child link="gimbal"/>
  <origin xyz="1 0 0.5" rpy="0.1 -0.7 2"/><axis xyz="0 3 4"/></joint>
<joint name="tilt" type="revolute"><parent link="gimbal"/><child link="boom"/><axis xyz="-1 0 0"/></joint>
<transmission name="gears"><joint name="pan"/></transmission>
</robot>
"""
YAML = """links:
  bus: {mass: 2, inertia: [1, 1.2, 1.4], centre: [0.1, 0.2, 0.3], rpy: [0.4, 0.5, 0.6]}
  dish: {mass: 1, inertia: [[1, 0.1, 0], [0.1, 1, 0], [0, 0, 1]]}
  boom: {mass: 1e-1, inertia: [1, 1, 1]}
joints:
  ball: {type: spherical, parent: bus, child: dish, xyz: [0, 0, 1]}
  screw: {type: cylindrical, parent: bus, child: boom, axis: [0, 1, 0]}
"""


@pytest.fixture
def read(tmp_path):
    def robot(content, name="robot.urdf"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Multibody(tmp_path / name)

    return robot


def with_more(elements):
    return URDF.replace("</robot>", elements + "</robot>")


def joint(name, kind, parent, child):
    return f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/></joint>'


@pytest.mark.filterwarnings("error")
def test_a_urdf_with_slanted_axes_and_inertial_frames_matches_pinocchio(
    read, pin, twin_of_model, moving_states
):
    robot = read(URDF)
    limited = URDF.replace("</joint>", '<limit effort="1" velocity="1"/></joint>')
    twin = twin_of_model(
        pin.buildModelFromXML(limited.replace("0 3 4", "0 .6 .8"), pin.JointModelFreeFlyer()), robot
    )
    (x,), u = moving_states(robot, 1), np.arange(9.0)
    assert robot.joint_names == ["reach", "pan", "tilt"]
    assert robot.dynamics(x, u)[-9:] == pytest.approx(twin.forward(x, u), rel=1e-10)


def test_a_yaml_inertia_is_turned_into_the_links_frame(read):
    turn = Rotation.from_euler("xyz", [0.4, 0.5, 0.6]).as_matrix()
    assert read(YAML, "robot.yml").inertia[0].numpy() == pytest.approx(turn @ np.diag([1, 1.2, 1.4]) @ turn.T)


def test_a_world_root_floats_with_the_robot(read, moving_states):
    plain = read(URDF)
    with pytest.warns(KoopnetWarning, match='anchoring to the world.*"bolt"'):
        bolted = read(with_more('<link name="world"/>' + joint("bolt", "fixed", "world", "bus")))
    floating = read(with_more('<link name="world"/>' + joint("free", "floating", "world", "bus")))
    x = moving_states(plain, 2)
    assert (bolted.link_names[0], floating.link_names[0]) == ("world", "bus")
    for robot in (bolted, floating):
        assert robot.dynamics(x, np.ones(9)) == pytest.approx(plain.dynamics(x, np.ones(9)))


def test_one_warning_lists_all_that_is_not_modelled(read):
    extras = '<mimic joint="pan"/><dynamics damping="0.1" friction="2"/><limit effort="1"/><orign/>'
    text = URDF.replace('<axis xyz="-1 0 0"/>', extras).replace(
        '"0 3 4"/>', '"0 3 4"/><dynamics damping="0"/>'
    )
    with pytest.warns(KoopnetWarning) as caught:
        read(text)
    (warning,) = caught
    for feature in ("mimic", "damping", "friction", "limits", "<orign>"):
        assert f'{feature} ("tilt")' in str(warning.message)


def test_an_impossible_inertia_is_used_with_a_warning(read):
    with pytest.warns(KoopnetWarning, match='"boom" break the triangle inequality'):
        robot = read(YAML.replace("[1, 1, 1]", "[1, 1, 3]"), "robot.yaml")
    assert robot.inertia[2, 2, 2] == 3


@pytest.mark.parametrize(
    "content",
    [
        ("\n\n" + URDF).replace("\n", "\r\n").encode(),
        URDF.encode("utf-8-sig"),
        URDF.replace('"1.0"', '"1.0" encoding="UTF-8"').encode("utf-16"),
        URDF.replace('"1.0"?>', '"1.0" encoding="windows-1252"?><!-- 90° -->').encode("cp1252"),
        URDF.replace("<robot", "<!DOCTYPE robot><!-- <xacro:include/> ${x} --><robot").encode(),
        URDF.replace('"1 0 0.5"', '" +1.\t0e0\n.5 "').encode(),
    ],
    ids=["blank lines", "mark", "utf-16", "code page", "comment", "numbers"],
)
def test_other_spellings_of_a_file_give_the_same_robot(read, content):
    assert read(content).robot == read(URDF).robot


def with_tip(inertial):
    link = f'<link name="tip"><inertial>{inertial}</inertial></link>'
    return with_more(link + joint("mount", "fixed", "tool", "tip"))


def point_mass(**moments):
    entries = dict.fromkeys(["ixx", "ixy", "ixz", "iyy", "iyz", "izz"], 0) | moments
    return '<mass value="0.3"/><inertia ' + " ".join(f'{key}="{v}"' for key, v in entries.items()) + "/>"


LOOSE_URDFS = {
    "quaternion": URDF.replace('rpy="0.1 -0.7 2"', 'quat_xyzw="0.1 0.7 -0.1 0.7"').replace(
        '"probe"', '"probe" version="1.1"'
    ),
    "dashes and an ampersand": with_more("<!-- ---- & ---- --->").replace("probe", "R&D"),
    "only a mass": with_tip('<origin xyz="1 2 3"/><mass value="0.3"/>'),
    "an empty inertial": with_tip(""),
    "a residue": with_tip(point_mass(ixx=-2e-35)),
    "a negative moment": with_tip(point_mass(ixx=1e-3, ixy=2e-3, iyy=1e-3, izz=1e-3)),
    "a second origin": URDF.replace('<axis xyz="0 3', '<origin xyz="9 9 9"/><axis xyz="0 3'),
    "a further attribute": URDF.replace('rpy="0.1', 'scale="1" rpy="0.1'),
}


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize("name", LOOSE_URDFS)
def test_a_loosely_written_urdf_reads_as_in_pinocchio(name, read, pin, twin_of_model, moving_states):
    text = LOOSE_URDFS[name].replace("0 3 4", "0 .6 .8")
    robot, limited = read(text), text.replace("</joint>", '<limit effort="1" velocity="1"/></joint>')
    twin = twin_of_model(pin.buildModelFromXML(limited, pin.JointModelFreeFlyer()), robot)
    (x,), u = moving_states(robot, 1), np.arange(9.0)
    assert robot.dynamics(x, u)[-9:] == pytest.approx(twin.forward(x, u), rel=1e-10)


@pytest.mark.parametrize("kind", ["planar", "floating"])
def test_planar_and_floating_joints_accelerate_from_rest_as_in_pinocchio(read, pin, kind):
    text = (
        f'<robot name="r"><link name="a">{INERTIAL}</link><link name="b">{INERTIAL}</link>'
        + joint("j", kind, "a", "b").replace("</j", '<origin xyz="1 0 2" rpy="1 2 3"/><axis xyz="0 0 1"/></j')
        + "</robot>"
    )
    robot, model = read(text), pin.buildModelFromXML(text, pin.JointModelFreeFlyer())
    u, model.gravity = np.arange(1.0, model.nv + 1), pin.Motion.Zero()
    expected = pin.aba(model, model.createData(), pin.neutral(model), 0 * u, u)
    ours = robot.dynamics(robot.layout.origin().numpy(), u)[-model.nv :]
    assert np.r_[np.roll(ours[:6], 3), ours[6:]] == pytest.approx(expected, rel=1e-10)


def test_a_negative_moment_warns_and_a_rounding_residue_does_not(read):
    with pytest.warns(KoopnetWarning, match='"tip" have a negative principal moment'):
        read(LOOSE_URDFS["a negative moment"])
    with warnings.catch_warnings(action="error"):
        read(LOOSE_URDFS["a residue"])


LAUGHS = "".join(f'<!ENTITY e{i} "{f"&e{i - 1};" * 10}">' for i in range(1, 12))
BAD_URDFS = {
    'child of both "tilt" and "back", which closes a cycle': with_more(
        joint("back", "fixed", "tool", "boom")
    ),
    'cycle through the joints "back", "reach", "tilt", "pan"': with_more(
        joint("back", "fixed", "tool", "bus")
    ),
    'joint "reach" names the link "tol", which is missing. Did you mean "tool"': URDF.replace(
        'k="tool"', 'k="tol"'
    ),
    'No joint connects the links "bus", "stray"': with_more('<link name="stray"/>'),
    "unexpanded xacro: it holds <xacro:arm>": with_more("<xacro:arm/>"),
    r'unexpanded xacro: it holds value="\$\{m\}"': URDF.replace('value="2"', 'value="${m}"'),
    'joint "wag" can move without': with_more('<link name="tip"/>' + joint("wag", "revolute", "tool", "tip")),
    'more than one of the link "bus"': with_more('<link name="bus"/>'),
    'link "bus".*value="2,5". Write a number': URDF.replace('value="2"', 'value="2,5"'),
    'value="nan"': URDF.replace('value="2"', 'value="nan"'),
    "links.bus.mass": URDF.replace('value="2"', 'value="1e999"'),
    "links.bus.mass is -2": URDF.replace('value="2"', 'value="-2"'),
    "negative principal moment": URDF.replace('ixy="0.1"', 'ixy="9"'),
    "<inertia> has no izz": URDF.replace('izz="1.4"', ""),
    "joints.pan.axis is missing or zero": URDF.replace("0 3 4", "0 0 0"),
    '<origin> has "xzy"': URDF.replace('xyz="1 0', 'xzy="1 0'),
    "<inertia> has no ixy": URDF.replace("ixy", "iyx"),
    "an <inertia> but no <mass>": URDF.replace('<mass value="2"/>', ""),
    "either rpy or a unit quat_xyzw": URDF.replace('rpy="0.1 -0.7 2"', 'rpy="0 0 0" quat_xyzw="0 0 0 1"'),
    'needs the name "reach_x"': URDF.replace("prismatic", "planar").replace('"tilt"', '"reach_x"'),
    "joints.reach.type": URDF.replace("prismatic", "slider"),
    "holds <sdf>, not <robot>": "<sdf/>",
    "no links": "<robot/>",
    "Line 1 of .* not valid XML": "",
    "Line 4 of .* not valid XML": "\n\n<robot>\n<link></robot>",
    "entities, which are not expanded": f'<!DOCTYPE r [<!ENTITY e0 "ha">{LAUGHS}]><robot name="&e11;"/>',
    "can declare XML entities": '<!DOCTYPE robot SYSTEM "other.dtd"><robot name="&name;"/>',
    "undefined entity": URDF.replace('value="2"', 'value="&mass;"'),
    "64 levels": "<a>" * 100_000,
    "100,000 elements": "<robot>" + "<a/>" * 100_000,
    "10,000,000 bytes": " " * 10_000_001,
    "limit of 512 links": with_more("".join(f'<link name="l{i}"/>' for i in range(600))),
}


@pytest.mark.parametrize("message", BAD_URDFS)
def test_a_bad_urdf_is_refused_with_its_cause(read, message):
    with pytest.raises(DataError, match=message):
        read(BAD_URDFS[message])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("centre", "center", 'links.bus.center is not a setting. Did you mean "centre"'),
        ("mass: 2", "mass: yes", "links.bus.mass"),
        ("[1, 1, 1]", "[1, 1]", "3 finite moments or a 3 × 3 matrix"),
        ("[0.1, 1, 0]", "[0.5, 1, 0]", "must be symmetric"),
        ("xyz", "axis", "joints.ball.axis means nothing"),
        ("boom: {", "dish: {", '"dish" is given twice'),
        ("mass: 2", "7: 2", "not text"),
        ("links", "bodies", "must hold `links`"),
    ],
)
def test_a_bad_yaml_robot_is_refused_with_its_cause(read, old, new, message):
    with pytest.raises(DataError, match=message):
        read(YAML.replace(old, new), "robot.yaml")


def test_a_path_that_is_no_file_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "none.urdf"):
        with pytest.raises(DataError, match="is not a file"):
            Multibody.from_urdf(path)


def test_any_robot_survives_a_trip_through_yaml(read, random_robot):
    for seed in range(3):
        robot = Multibody(random_robot(seed))
        assert read(yaml.safe_dump(robot.robot, sort_keys=False), "robot.yaml").robot == robot.robot


def mutated(text, rng):
    """The text with a few words replaced, repeated or removed, or cut short."""
    words = re.findall(r"[\w.-]+|\W", text)
    odd = [
        "",
        "0",
        "-1",
        "1e300",
        "1e-300",
        "1e14",
        ".nan",
        "null",
        "[]",
        "{}",
        "world",
        "floating",
        "é",
        "\0",
    ]
    for _ in range(rng.randint(1, 2)):
        at = rng.choice(
            [k for k, word in enumerate(words) if len(word) > 1 or word.isalnum() or rng.random() < 0.1]
        )
        words[at] = rng.choice(rng.choice([odd, words]))
    return "".join(words[: rng.randrange(len(words))] if rng.random() < 0.05 else words)


@pytest.mark.parametrize(("text", "name"), [(URDF, "robot.urdf"), (YAML, "robot.yaml")], ids=["urdf", "yaml"])
def test_a_damaged_file_gives_a_finite_robot_or_a_koopnet_error(read, text, name):
    rng, accepted, rounds = random.Random(0), 0, 200
    for _ in range(rounds):
        try:
            with warnings.catch_warnings(action="ignore", category=KoopnetWarning):
                robot = read(mutated(text, rng), name)
        except KoopnetError:
            continue
        accepted += 1
        assert robot.kinetic_energy(robot.layout.origin() + 0.01).isfinite()
    assert 0 < accepted < rounds
