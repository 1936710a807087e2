"""`p365 survey`."""

from p365_core.cli import command_group

survey = command_group("p365.commands.survey", "Ground truth from tape measurements.")
