"""`rolandic export`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.console import output
from rolandic.cli.model_arguments import add_window, names, path, positive


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic export",
        description="Write a saved model as one self-describing ONNX file, checked against torch, "
        "and its manifest beside it as FILE.json.",
    )
    add = parser.add_argument
    add("model", type=path, metavar="MODEL", help="a saved folder, or a checkpoint's name")
    add("--out", type=path, required=True, metavar="FILE.onnx", help="the file to write")
    add("--overwrite", action="store_true", help="replace different files")
    add(
        "--streaming",
        action="store_true",
        help="write the whole decoder, from raw samples on, and check it against `stream`",
    )
    add(
        "--channels",
        type=names,
        metavar="A,B,C",
        help="for a checkpoint: your cap's channels, in the order of the graph's rows",
    )
    add(
        "--sfreq",
        type=positive,
        metavar="HZ",
        help="with --streaming, or for a checkpoint: the amplifier's rate (default: that of the "
        "training recordings)",
    )
    add_window(parser)
    add(
        "--step",
        type=positive,
        metavar="SECONDS",
        help="with --streaming: the length of a chunk, which is rounded to whole samples at both "
        "rates (default: 0.1, or the model's own step)",
    )
    add(
        "--accept",
        choices=["signal"],
        action="append",
        default=[],
        help="with --streaming: decide also on a signal that is unlike the training signal",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)

    from rolandic.deploy.export import export
    from rolandic.deploy.export_files import manifest_path
    from rolandic.online.export import export_streaming, refuse_streaming_options

    model, out = arguments.model, arguments.out
    of_both = {key: getattr(arguments, key) for key in ("channels", "sfreq", "window", "overwrite")}
    options = {"step": arguments.step, "accept": arguments.accept}
    if arguments.streaming:
        manifest, from_torch, from_stream = export_streaming(model, out, **of_both, **options)
        facts = (
            f"Largest difference from torch: {from_torch:.1e}, and from `stream`: "
            f"{from_stream:.1e}.\nIt takes {len(manifest.channels)} channels at "
            f"{manifest.amplifier_sfreq:g} Hz in chunks of {manifest.chunk} samples "
            f"({manifest.step:g} s), and decides with a delay of {manifest.delay:g} s."
        )
    else:
        refuse_streaming_options(**options)
        facts = f"Largest difference from torch: {export(model, out, **of_both):.1e}."
    size = out.stat().st_size / 1e6
    output.print(f"Wrote {out} ({size:.2f} MB) and {manifest_path(out)}. {facts}", soft_wrap=True)
    return 0
