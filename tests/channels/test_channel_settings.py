import json
from pathlib import Path

import numpy as np
import pytest
import torch
from array_files import complex_normal
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from pydantic import TypeAdapter, ValidationError

from simtorch.channels.models import rayleigh_channel
from simtorch.errors import InputError
from simtorch.settings.channels import ChannelSettings, build_channels

SYSTEM = {"users": 4, "ports": 6, "subcarriers": 16, "cp": 4, "carrier_hz": 28e9, "bandwidth_hz": 1e8}
SYSTEM |= {"power": 0.1, "noise_power": 1.25e-13, "seed": 3}


def resolve(kind, *overrides):
    with initialize_config_dir(str(Path(__file__).parents[2] / "conf"), version_base=None):
        return OmegaConf.to_container(compose(overrides=[f"+channel={kind}", *overrides]).channel)


def validate(config):
    return TypeAdapter(ChannelSettings).validate_json(json.dumps(config))


def build(kind, *overrides, **system):
    return build_channels(validate(resolve(kind, *overrides)), **SYSTEM | system)


@pytest.mark.parametrize("kind", ["rayleigh", "file", "cdl", "umi"])
def test_each_yaml_file_declares_every_setting_at_its_default(kind):
    required = {"path": "h.npy"} if kind == "file" else {}
    assert resolve(kind) | required == validate({"kind": kind} | required).model_dump()


def test_the_default_is_the_papers_channel_and_survives_a_plain_npy(tmp_path):
    channel = build("rayleigh")
    assert torch.equal(channel, rayleigh_channel(8, 16, 4, 6, seed=3))
    np.save(tmp_path / "my h.npy", channel.numpy())
    assert torch.equal(build("file", f"channel.path={tmp_path}/my h.npy"), channel)


def test_no_prefix_needs_a_flat_channel():
    channel = build("rayleigh", "channel.taps=1", cp=0)
    torch.testing.assert_close(channel, channel[:, :1].expand_as(channel), atol=0, rtol=1e-12)
    with pytest.raises(InputError, match=r"system.cp=2.*channel.taps=3"):
        build("rayleigh", cp=2)


@pytest.mark.filterwarnings("ignore:.*outside the prefix")
def test_selections_as_typed_on_the_command_line(tmp_path):
    coeff = 1e-5 * complex_normal(9, 2, 64, 56)
    np.save(tmp_path / "h.npy", coeff)
    selections = ["user=[0,2,4,8]", "antenna=1", "port=0:6", "subcarrier=20:36"]
    overrides = [f"channel.path={tmp_path}/h.npy", "channel.axes=[user,antenna,port,subcarrier]"]
    channel = build("file", *overrides, *(f"channel.select.{each}" for each in selections))
    np.testing.assert_array_equal(channel[0], coeff[[0, 2, 4, 8], 1, :6, 20:36].transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("config", "message"),
    [({"kind": "file"}, "channel.path"), ({"kind": "rayleigh", "min_distance_m": 200}, "max_distance_m")],
)
def test_settings_that_cannot_work_are_refused(config, message):
    with pytest.raises(ValidationError, match=message):
        validate(config)
