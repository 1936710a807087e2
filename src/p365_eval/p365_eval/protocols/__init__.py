"""The scoring protocols. Each overrides only those steps of the default in which it differs."""

from p365_eval.inputs.options import PROTOCOLS, check_choice
from p365_eval.protocols.princeton365 import Princeton365
from p365_eval.protocols.protocol import Bpod, Evo, Hilti, Kitti, PennCosyvio, Protocol

__all__ = ["Protocol", "protocol_named"]

_BY_NAME = {kind.name: kind for kind in (Protocol, Princeton365, Evo, PennCosyvio, Bpod, Hilti, Kitti)}


def protocol_named(name: str) -> Protocol:
    """The protocol that `--protocol` names. Raises InputError."""
    return _BY_NAME[check_choice(name, PROTOCOLS, "--protocol")]()
