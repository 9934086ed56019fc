import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.config import Config, built_in_configs, load_config
from sdr.config.reference import commented_yaml, updated_page
from sdr.config.syntax.schema import all_keys

PAGE = (Path(__file__).parents[3] / "docs" / "config.md").read_text(encoding="utf-8")


def test_every_key_has_a_description():
    assert [key for key, field in all_keys(Config) if not field.description] == []


def test_the_docs_are_in_step():
    assert updated_page(PAGE) == PAGE, "run: python -m sdr.config.reference docs/config.md"


def test_the_example_in_the_docs_loads(config_file):
    config = load_config(config_file(re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[0]))
    assert (config.carrier, config.tags[0].message) == (915e6, "0110")


@pytest.mark.parametrize("name", built_in_configs())
def test_a_built_in_config_loads_back_from_both_of_its_forms(name, config_file):
    config = load_config(name)
    assert load_config(config_file(commented_yaml(config))) == config
    assert load_config(config_file(json.dumps(config.to_dict()))) == config


@given(
    st.text(min_size=1, max_size=30) | st.sampled_from(["null", "off", "0110", "a, b", "\x1b[2J"]), st.floats(1e6, 1e11)
)
def test_any_text_and_number_survive_printing(tmp_path_factory, message, carrier):
    config = load_config({"carrier": carrier, "tags": [{"code": code, "message": message} for code in (1, 2)]})
    path = tmp_path_factory.getbasetemp() / "printed.yaml"
    path.write_text(text := commented_yaml(config), encoding="utf-8")
    assert load_config(path) == config
    assert text.replace("\n", "").isprintable()
