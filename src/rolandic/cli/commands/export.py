"""`rolandic export`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.console import output
from rolandic.cli.model_arguments import add_accept, add_window, names, path, positive


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic export",
        description="Export a saved model as one ONNX file, and check that the file gives the same "
        "scores as the torch model. The model's description (channels, rate, classes) is stored "
        "inside the file and beside it as FILE.json.",
    )
    add = parser.add_argument
    add(
        "model",
        type=path,
        metavar="MODEL",
        help="a folder saved by `rolandic train`, or the name of a pretrained checkpoint",
    )
    add("--out", type=path, required=True, metavar="FILE.onnx", help="the file to write")
    add(
        "--overwrite",
        action="store_true",
        help="replace existing files that differ from this export",
    )
    add(
        "--streaming",
        action="store_true",
        help="export the whole decoder, including its preprocessing, so that the file takes raw "
        "samples; the file is checked against `rolandic stream`",
    )
    add(
        "--channels",
        type=names,
        metavar="A,B,C",
        help="for a pretrained checkpoint: your cap's channels, in the order in which your program "
        "will pass them",
    )
    add(
        "--sfreq",
        type=positive,
        metavar="HZ",
        help="with --streaming, or for a pretrained checkpoint: your amplifier's sampling rate "
        "(default: the rate of the training recordings)",
    )
    add_window(parser)
    add(
        "--step",
        type=positive,
        metavar="SECONDS",
        help="with --streaming: the length of each chunk of input, rounded to whole samples at "
        "both the amplifier's and the model's rate (default: 0.1, or the model's own step)",
    )
    add_accept(parser, "with --streaming: ")
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)

    from rolandic.deploy.export import export
    from rolandic.deploy.export_files import manifest_path
    from rolandic.online.export import export_streaming, refuse_streaming_options

    model, out = arguments.model, arguments.out
    shared = {key: getattr(arguments, key) for key in ("channels", "sfreq", "window", "overwrite")}
    options = {"step": arguments.step, "accept": arguments.accept}
    if arguments.streaming:
        manifest, from_torch, from_stream = export_streaming(model, out, **shared, **options)
        facts = (
            f"Largest difference from torch: {from_torch:.1e}, and from `stream`: "
            f"{from_stream:.1e}.\nIt takes {len(manifest.channels)} channels at "
            f"{manifest.amplifier_sfreq:g} Hz in chunks of {manifest.chunk} samples "
            f"({manifest.step:g} s), and decides with a delay of {manifest.delay:g} s."
        )
    else:
        refuse_streaming_options(**options)
        facts = f"Largest difference from torch: {export(model, out, **shared):.1e}."
    size = out.stat().st_size / 1e6
    output.print(f"Wrote {out} ({size:.2f} MB) and {manifest_path(out)}. {facts}", soft_wrap=True)
    return 0
