"""The command line: its options and exit statuses. JAX loads only once a command runs."""

import argparse
import errno
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from dpjax.errors import INDENT, DpjaxError, InputError, NoBoundError, VerificationError
from dpjax.methods.registry import METHODS
from dpjax.version import __version__

_STATUSES = {VerificationError: 1, InputError: 2, NoBoundError: 3}
_EPILOG = (
    "exit status: 0 a bound was given; 1 --require not met, or verify failed; 2 bad input; 3 the data support no bound"
)


def _fraction(text: str) -> float:
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = -1.0
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability. Give a fraction such as 0.05, or 5%")
    return value


def _cost(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a cost. Write it as motor=5, or field=0.1") from None


def _add_plan_options(command: argparse.ArgumentParser) -> None:
    goal = command.add_mutually_exclusive_group(required=True).add_argument
    goal("--rows", type=int, metavar="N", help="share this many new rows out")
    goal("--budget", type=float, metavar="B", help="share this much cost out")
    goal("--require", type=_fraction, metavar="P", help="find the least cost that is likely to give F_max at most P")
    add = command.add_argument
    add("--cost", type=_cost, action="append", metavar="NAME=C", help="of one row of a component, or of the field")
    add("--unit-cost", type=_cost, action="append", metavar="NAME=C", help="of another unit of a component")
    add("--design", type=Path, metavar="FILE.json", help="saved by optimize: measure where that lowers its cost")
    add("--out", type=Path, metavar="FOLDER", help="write each bench's operating points to FOLDER/<component>.csv")


def _add_bound_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--report", type=Path, metavar="FILE.html", help="write a self-contained report")
    add("--save", type=Path, metavar="FILE.json", help="save the result with its certificates")
    add("--details", action="store_true", help="also print each edge's radius and kernel")


def _add_explain_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--by", metavar="INPUT", help="also give F_max along this input or parameter")
    add("--require", type=_fraction, metavar="P", help="with --by: say where F_max is at most P")
    add("--out", type=Path, metavar="FOLDER", help="write typical failures as a table, and the pictures")


def _add_optimize_options(command: argparse.ArgumentParser) -> None:
    add, optimizers = command.add_argument, "gradient (default), adam, rprop, rmsprop, sgd, or bayes"
    add("--optimizer", default="gradient", metavar="NAME", help=optimizers)
    add("--steps", type=int, default=100, metavar="N", help="the most evaluations of a search (default 100)")


def parser() -> argparse.ArgumentParser:
    about = "An upper bound on a system's failure probability, from its simulation and component measurements."
    top = argparse.ArgumentParser(prog="dpjax", description=about, epilog=_EPILOG, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"dpjax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=_EPILOG, allow_abbrev=False)

    init = command("init", "write a commented study.toml for a folder of tables, or a worked example")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), help="without tables, it gets the example")
    init.add_argument("--example", action="store_true", help="write the example, and fail if the folder holds tables")
    init.add_argument("--loop", action="store_true", help="write the closed-loop example in its place")
    init.add_argument("--parameters", action="store_true", help="write the example with a design to choose")
    init.add_argument("--signal", help="the failure signal (default: the last output)")
    for side in ("above", "below"):
        init.add_argument(f"--{side}", type=float, metavar="LIMIT", help=f"the system fails {side} this value")

    check = command("check", "validate a study and show its graph and bench coverage, without solving")
    bound = command("bound", "F_max at the stated or default kernels")
    tune = command("tune", "minimise F_max over the lengthscales, and report the bound there")
    optimize = command("optimize", "choose the parameters: the least cost that meets --require, or the lowest F_max")
    limit = command("limit", "the tightest limit that is passed at most at a given rate")
    explain = command("explain", "what drives the failures, where they lie, and typical ones")
    compare = command("compare", "an interval for the failure rate of study B less that of study A")
    verify = command("verify", "recheck all that a saved result claims against the data")
    plan = command("plan", "choose what to measure next, and forecast the bound after it")
    benchmark = command("benchmark", "time an MMD, an SDP and the simulator on every device, and compare them")
    benchmark.add_argument("--rows", type=int, default=20_000, metavar="N", help="of the MMD (default 20000)")
    computing = (check, bound, tune, optimize, limit, explain, compare, plan)
    for each in (*computing, verify, benchmark):
        each.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    for each in (*computing, verify):
        each.add_argument("study", type=Path, metavar="A" if each is compare else "STUDY", help="the study file")
        each.add_argument("--run-models", action="store_true", help="allow the study's Python files and FMUs to run")
    methods = "; ".join(f"{name}: {entry.about}" for name, entry in METHODS.items())
    for each in computing:
        each.add_argument("--method", choices=METHODS, help=methods)
        each.add_argument("--confidence", type=_fraction, metavar="C", help="of the bound (default 0.95)")
        each.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same result (default 0)")
    verify.add_argument("result", type=Path, metavar="RESULT", help="a file written with --save")
    for each in (bound, tune):
        backends = "cvxpylayers: the slower reference solvers"
        each.add_argument("--backend", choices=("jax", "cvxpylayers"), default="jax", help=backends)
    for each in (bound, tune, optimize):
        _add_bound_options(each)
        each.add_argument("--require", type=_fraction, metavar="P", help="exit 1 unless F_max is at most P")
    _add_optimize_options(optimize)
    _add_bound_options(limit)
    limit.add_argument("--rate", type=_fraction, required=True, metavar="P", help="how often the limit may be passed")
    _add_explain_options(explain)
    compare.add_argument("other", type=Path, metavar="B", help="the other study file")
    _add_plan_options(plan)
    bound.add_argument(
        "--reuse",
        type=Path,
        metavar="FILE.json",
        help="use a saved result's method and kernels, and solve only what changed",
    )
    add = tune.add_argument
    optimizers = "gradient (default), bayes, random, adam, rprop, rmsprop, sgd, or jumps for those alone"
    add("--optimizer", default="gradient", metavar="NAME", help=optimizers)
    add("--no-jumps", dest="jumps", action="store_false", help="try no very short or very long lengthscales first")
    add("--steps", type=int, default=100, metavar="N", help="the most evaluations per start (default 100)")
    add("--starts", type=int, default=1, metavar="N", help="searches from different starting points (default 1)")
    add("--workers", type=int, metavar="N", help="local processes for several starts (default: every core)")
    add("--scheduler", metavar="ADDRESS", help="run the starts on this Dask scheduler")
    add("--checkpoint", type=Path, metavar="FILE", help="save each step here, and resume from it if it exists")
    implicit = "implicit: diffcp's, with --backend cvxpylayers"
    add("--derivative", choices=("envelope", "implicit"), default="envelope", help=implicit)
    return top


def _give_up_output() -> None:
    """Or Python would try to write it once more as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _lack(error: Exception) -> str | None:
    """What the machine has run out of, with the remedy."""
    number = getattr(error, "errno", None)
    is_jaxs = getattr(error, "error_code_string", None) == "RESOURCE_EXHAUSTED"
    if isinstance(error, MemoryError) or is_jaxs or number == errno.ENOMEM:
        return "there is too little memory. Free some, or give fewer rows, draws or workers."
    if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        try:
            sys.stdout.flush()
        except OSError:
            _give_up_output()
        return f"the output cannot be written ({os.strerror(number)}). Free some room, or send it elsewhere."
    return None


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # names from users' files may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        from dpjax.cli import commands

        status = commands.COMMANDS[options.command](options)
        sys.stdout.flush()  # so that a full disk shows here
        return status
    except DpjaxError as error:
        from dpjax.results.summary import printable

        print("dpjax:", INDENT.join(map(printable, str(error).split(INDENT))), file=sys.stderr)
        return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 4)
    except KeyboardInterrupt:
        print("dpjax: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        _give_up_output()
        return 141
    except Exception as error:
        if os.environ.get("DPJAX_DEBUG"):
            raise
        if lack := _lack(error):
            print(f"dpjax: {lack}", file=sys.stderr)
            return 2
        # Python's own status for a crash is 1, which would read as "--require not met".
        print(f"dpjax: internal error, and no bound: {error!r}. Set DPJAX_DEBUG=1 for the details.", file=sys.stderr)
        return 4
