"""Hydra's configurations. The impairments' keys and default curves come from where they are declared."""

from hydra.core.config_store import ConfigStore

from simtorch.hardware.impairments import KINDS, TRAINED_KINDS

_store = ConfigStore.instance().store
_store("simtorch_impairments", dict.fromkeys(TRAINED_KINDS, 0))
_store("simtorch_sizes", dict.fromkeys(KINDS, 0))
_store(
    "simtorch_tolerance",
    {"impairments": dict.fromkeys(KINDS, 0), "sizes": {key: list(kind.curve) for key, kind in KINDS.items()}},
)
