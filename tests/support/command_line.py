"""The config that a command line gives, for tests that call a workflow themselves."""

from rolandic.cli.config_arguments import command_options, command_parser, parse_arguments


def compose_command(command, argv):
    arguments = parse_arguments(command_parser(command), argv)
    with command_options(command, arguments) as (composer, overrides):
        return composer.config(overrides.fixed)
