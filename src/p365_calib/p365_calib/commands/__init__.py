"""`p365 calibrate` and `p365 verify`."""

from p365_core.cli import command_group

calibrate = command_group("p365.commands.calibrate", "Calibrate lenses, rigs, clocks and motion capture.")
