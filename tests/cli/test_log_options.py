import argparse
import json

import pytest

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.data import LogSettings
from koopnet.errors import ConfigError


def parse(line, **options):
    parser = argparse.ArgumentParser()
    add_log_options(parser, **options)
    return log_options(parser.parse_args(line.split()))


def test_every_setting_has_a_flag_and_survives_json():
    flags = parse(
        "--time d,t --position x --euler a,b,c --velocity v --rate p,q,r --state s --state f(1,2) --input u "
        "--episode id --units rate=deg/s --units euler=deg --euler-axes 313 --velocity-frame body --dt 0.1 "
        "--attitude-direction reference-to-body --rate-frame reference --max-gap 2 --part run[0:3] "
        "--columns t,... --missing=-999 --encoding cp1252 --decimal comma --date-order dmy"
    )
    others = parse(
        "--quaternion q --sample-rate 10 --rotation-matrix R --rotation-vector r --angle a --disturbance d "
        "--where I=0 --time-range 1..2 --keep-ground --body-frame BUS"
    )
    assert {*flags, *others} == set(LogSettings.model_fields)
    settings = LogSettings(**flags)
    assert (settings.state, settings.euler_axes, settings.dt) == (("s", "f(1,2)"), "ZXZ", 0.1)
    assert settings.units == {"rate": "deg/s", "euler": "deg"}
    assert LogSettings(**json.loads(settings.model_dump_json())) == settings


def test_a_command_has_only_the_flags_that_it_uses():
    for line in ("--dt 1", "--input u", "--velocity-frame body"):
        with pytest.raises(SystemExit):
            parse(line, roles=["quaternion"], resampling=False)


def test_flags_change_remembered_settings_and_leave_the_rest():
    remembered = LogSettings(
        euler="a,b,c", euler_axes="ZYX", rate="w", units="euler=deg,rate=rpm", part="train"
    )
    changed = remembered.updated(parse("--quaternion q --units time=ms"))
    assert changed == LogSettings(quaternion="q", rate="w", units="rate=rpm,time=ms")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--quaternion q --euler e", "Keep one"),
        ("--time t --sample-rate 5", "Keep one"),
        ("--state a,,b", "empty name"),
        ("--units deg", "ROLE=UNIT"),
        ("--euler e --euler-axes XXY", "three axes"),
        ("--encoding klingon", "not an encoding"),
        ("--dt 0", "dt"),
        ("--sample-rate nan", "above zero"),
        ("--state a --rate-frame reference", "rate_frame is set"),
    ],
)
def test_flags_that_make_no_sense_are_refused(line, cause):
    with pytest.raises(ConfigError, match=cause):
        LogSettings(**parse(line))
