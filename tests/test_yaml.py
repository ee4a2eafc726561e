import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from koopnet._yaml import parse_yaml
from koopnet.errors import ConfigError

TEXT = "# kg m²\nridge: 1e-6  # µ\nsizes: &s [010, -2.5E3]\nagain: *s\nday: 2024-01-02\nname: on\n"
VALUES = {"ridge": 1e-6, "sizes": [10, -2500.0], "again": [10, -2500.0], "day": "2024-01-02", "name": "on"}
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(35))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(60))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_ordinary_way_of_saving_gives_the_same_values(encoding, newline):
    assert parse_yaml(TEXT.replace("\n", newline).encode(encoding), "it") == VALUES


def test_text_copied_from_a_page_gives_the_same_values():
    copied = "```yaml\n" + TEXT.replace(" ", "\xa0") + "```\n"
    assert parse_yaml(copied.encode(), "it") == VALUES
    assert parse_yaml("name: cafe\u0301", "it") == {"name": "caf\xe9"}


def test_a_hash_within_text_is_no_comment():
    assert parse_yaml(b"a: |\n  run #3\n", "it") == {"a": "run #3\n"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param(BOMB, "exceeds the limits", id="aliases"),
        pytest.param(CHAIN, "exceeds the limits", id="nested aliases"),
        pytest.param("[" * 5000, "exceeds the limits", id="nesting"),
        pytest.param("#" * 1_000_001, "larger than the limit", id="size"),
        ("a: &a [*a]", "refers to itself"),
        ("a:\n\tb: 1", "Line 2 .* tabs by spaces"),
        ("a: 1\na: 2", '"a" is given twice'),
        ("a: !!python/name:os.getcwd", "not valid YAML"),
        (b"a: 1\nb: \xb5", "Line 2 .* not UTF-8"),
    ],
)
def test_what_no_config_needs_is_refused(text, message):
    with pytest.raises(ConfigError, match=message):
        parse_yaml(text, "it")


PIECES = [
    *"[]{}:,-?#'\"\n\t 1.e",
    "&a ",
    "*a",
    "<<: ",
    "!!int ",
    "!!set ",
    "!!map ",
    "!!bool ",
    "k: ",
    "---\n",
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_text_gives_plain_values_or_a_config_error(text):
    try:
        values = parse_yaml(text.encode(), "it")
    except ConfigError:
        return
    assert yaml.safe_load(yaml.safe_dump(values)) == values
