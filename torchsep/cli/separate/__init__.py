"""`torchsep separate`: its arguments."""

import argparse

from torchsep.cli import Parser
from torchsep.cli.each import add_job_arguments, run_job
from torchsep.cli.folder import Job

# Each method's solver class. "lstsq" is the pseudo-inverse of a known matrix.
METHODS = {
    "relative-newton": "RelativeNewtonICA",
    "nonnegative-ica": "NonNegativeICA",
    "iva": "IVA",
    "fca": "FCA",
    "archetypes": "ArchetypalAnalysis",
    "nmf": "NMF",
    "dictionary": "DictionaryLearning",
    "robust-pca": "RobustPCA",
    "nnls": "NNLS",
    "irls": "IRLS",
    "emmap": "EMMAP",
    "exhaustive-map": "ExhaustiveMAP",
    "ista": "ISTA",
    "iht": "IHT",
    "vamp": "VAMP",
    "lstsq": None,
}


def run(command: str, arguments: list[str]) -> None:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if options.sources is not None and options.sources < 1:
        parser.error("--sources must be at least 1")
    if options.option and METHODS.get(options.method) is None:
        parser.error("--option needs a --method that has a solver")
    if options.method in ("lstsq", "nnls") and not options.mixing:
        parser.error(f"--method {options.method} needs --mixing")
    if (options.mixing_variable or options.mixing_columns) and not options.mixing:
        parser.error("--mixing-variable and --mixing-columns need --mixing")
    counted = options.sources or any(o.startswith("n_components=") for o in options.option)
    if options.method in ("nmf", "dictionary") and not counted:
        parser.error(f"--method {options.method} needs --sources")
    run_job(Job(_check, _write), options)


def _check(options: argparse.Namespace) -> None:
    from torchsep.cli.separate.job import check_options

    check_options(options, METHODS.get(options.method))


def _write(options: argparse.Namespace) -> list[str]:
    from torchsep.cli.separate.job import separate_files

    return separate_files(options, METHODS.get(options.method))


def _parser() -> Parser:
    parser = Parser(
        prog="torchsep separate",
        description="Separate mixed signals. The sources come out in the kind of the input, "
        "beside report.json and, unless they were in a room, mixing.csv.",
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="one multichannel file, or one per channel: WAV, FLAC, Ogg, PNG, JPEG, TIFF, GeoTIFF, "
        "LSM, OME-TIFF, ENVI, NIfTI, .npy, .npz, .mat, HDF5, CSV and other tables, .xlsx, WFDB, "
        "EDF, or any other recording that MNE reads",
    )
    add_job_arguments(parser)
    add("--mixing", metavar="FILE", help="the known matrix: a row per channel, a column per source")
    add("--sources", type=int, metavar="K", help="how many there are; by default the data's rank")
    solver = parser.add_mutually_exclusive_group()
    solver.add_argument(
        "--method", type=str.lower, choices=METHODS, metavar="NAME", help=", ".join(METHODS)
    )
    solver.add_argument("--weights", metavar="NAME_OR_FILE", help="a pretrained or saved solver")
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument for the method's solver, such as max_iter=500; repeatable",
    )
    add(
        "--transform",
        choices=["stft", "gradient", "none"],
        help="by default stft for sound, gradient for images, and none for the rest",
    )
    add(
        "--frame",
        type=int,
        metavar="N",
        help="the STFT's window; by default about 64 ms, in a room 256 for iva and 128 for fca",
    )
    add(
        "--room",
        action=argparse.BooleanOptionalAction,
        help="whether the sound was recorded in a room; by default the data decide",
    )
    add("--keep-time", action="store_true", help="put a table's time column first in sources.csv")
    add("--plot", action="store_true", help="draw the sources, and any spectra, in sources.png")

    add = parser.add_argument_group("for files that could be read in several ways").add_argument
    add("--variable", metavar="NAME", help="the array in a .mat, .npz or .h5, or the sheet")
    add("--mixing-variable", metavar="NAME", help="the same for the --mixing file")
    add("--columns", metavar="A,B,...", help="the channels in order, by name or number from 1")
    add("--mixing-columns", metavar="A,B,...", help="the same for the sources of the --mixing file")
    add("--channel-axis", metavar="AXIS", help="where the channels lie: from 0, or a TIFF's letter")
    add("--as-table", action="store_true", help="read the input as a text table, whatever its name")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the tables' decimal mark, . or ,")
    add("--encoding", help="the tables' code page, such as cp1251, if they are not Unicode")
    return parser
