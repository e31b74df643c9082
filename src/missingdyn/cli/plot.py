"""Draw a forecast, the scores of verify, or a model's memory."""

from argparse import ArgumentParser, Namespace

from missingdyn.cli import arguments


def add_plot_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a netCDF file that missingdyn wrote")
    parser.add_argument(
        "-o", "--output", required=True, metavar="PICTURE", help=".png, .pdf or .svg"
    )


def run_plot(options: Namespace) -> None:
    """Draw a forecast, the scores of verify, or a model's memory.

    Example: missingdyn plot forecast.nc -o forecast.png
    """
    from missingdyn.models.pictures import picture_of
    from missingdyn.scoring import draw

    suffixes = (".png", ".pdf", ".svg")
    arguments.check_output(options.output, draw.is_our_picture, [options.file], suffixes)
    draw.save(picture_of(options.file), [options.output], {})
    print(f"Wrote {options.output}.")
