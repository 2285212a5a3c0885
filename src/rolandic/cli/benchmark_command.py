"""`rolandic benchmark`."""

from collections.abc import Sequence

from rolandic.cli.hydra_app import command_parser


def main(argv: Sequence[str]) -> int:
    parser = command_parser("benchmark")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="sweep the options that have several values"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="list the units and say which are done, then stop"
    )
    arguments = parser.parse_intermixed_args(argv)

    # Imported only now, so that --help answers at once.
    from rolandic.cli.composer import composing
    from rolandic.cli.overrides import parse_overrides
    from rolandic.cli.sweep import Sweep

    overrides = parse_overrides(arguments.overrides, multirun=arguments.multirun)
    if arguments.dry_run:
        overrides.fixed["dry_run"] = True
    with composing("benchmark", arguments.config_dir) as composer:
        sweep = Sweep(composer, overrides)
        return sweep.show(arguments.cfg) if arguments.cfg else sweep.run()
