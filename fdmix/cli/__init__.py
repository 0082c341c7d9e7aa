"""The command line. Heavy imports wait until a command runs, so that `--help` is instant."""

import argparse
import contextlib
import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import fdmix
from fdmix.cli import answers
from fdmix.cli.files import require_writable, say
from fdmix.cli.specs import read_named_spec, read_spec

_FAILED, _INTERRUPTED = 1, 130
_FAMILIES = (
    *("Gaussian", "StudentT", "Gamma", "Censored", "Binary", "Ordinal", "Binomial", "Beta"),
    *("Poisson", "NegativeBinomial", "Count", "Scalar"),
)
_BASES = ("BSpline", "Fourier", "Polynomial", "FPCA")
_PRIORS = ("Priors", "Hierarchical", "InverseWishart")
_EXAMPLE = """example:
  fdmix fit table.csv --subject id --t tooth --response cal:gaussian \\
      --response bop:binary --mean "age + smoker" --out fit.nc

families, bases and priors take the options that they have in Python:
  --response "grade:ordinal(levels=[none, mild, severe])"
  --response "status:binary(event=dead, link=logit)"
  --response "visits:negative_binomial(exposure=weeks)"
  --response "correct:binomial(trials=asked)"
  --response "load:censored(lower=50)"
  --response "diagnosis:scalar(binary)"
  --basis "bspline(n_basis=12, periodic=true)"
  --basis "bspline(10) * fourier(5)"
  --priors "priors(beta_sd=5, covariance=inversewishart(df=20))"
"""

# Each flag passes to the argument of the same name, and only if given: the defaults are Python's.
_READING: dict[str, dict[str, Any]] = {
    "--layout": {"choices": ["grid", "ragged"], "help": "default: chosen from the data"},
    "--wide": {"metavar": "PATTERN", "help": "a wide table's columns, as '{response}_{t}'"},
    "--visit-times": {
        "action": "append",
        "metavar": "VISIT:TIME",
        "help": "the time of a visit that has only a name, such as bl:0; repeat for each",
    },
    "--missing-values": {
        "action": "append",
        "metavar": "[COLUMN:]CODE",
        "help": "a code for a missing value, such as -999 or age:99; repeat for each",
    },
    "--sheet": {"metavar": "NAME", "help": "a workbook's sheet"},
    "--encoding": {"metavar": "NAME", "help": "such as cp1252"},
    "--separator": {"metavar": "CHAR", "help": "such as ';', or '\\t' for a tab"},
    "--decimal": {"metavar": "CHAR", "help": "'.' or ','"},
    "--date-format": {"metavar": "FORMAT", "help": "how t is written, such as '%%d/%%m/%%Y'"},
}
_MODEL: dict[str, dict[str, Any]] = {
    "--mean": {
        "action": "append",
        "metavar": "FORMULA",
        "help": "such as 'age + s(t)', or 'cal ~ age' for one response (default: 's(t)')",
    },
    "--noise": {
        "action": "append",
        "metavar": "FORMULA",
        "help": "for the log of the noise's sd, or of the size, shape or precision; written as "
        "for --mean (default: constant)",
    },
    "--zeros": {
        "action": "append",
        "metavar": "FORMULA",
        "help": "for the log odds of an extra zero; '1' is a constant share (default: none)",
    },
    "--groups": {
        "action": "append",
        "metavar": "COLUMN[=BASIS]",
        "help": "groups of subjects, such as person, school/class if nested, or "
        "'clinic=polynomial(0)'; repeat if crossed",
    },
    "--slopes": {
        "action": "append",
        "metavar": "LEVEL:COVARIATE",
        "help": "an effect that differs between groups or subjects, as mouse:cue or subject:arm; "
        "repeat for each",
    },
    "--event": {
        "metavar": "TIME,STATUS[,...]",
        "help": "an event that ends the curves, as 'end,death' or with the options of fdmix.Event: "
        "\"end, outcome, mean='age + drug', censored=alive\"",
    },
    "--domain": {
        "choices": ["shared", "own"],
        "help": "own keeps each response to its own range of t (default: shared)",
    },
    "--basis": {
        "action": "append",
        "metavar": "[RESPONSE:]BASIS",
        "help": "bspline, fourier, polynomial or fpca (default: B-splines to suit the data)",
    },
    "--covariance": {"choices": ["unstructured", "diagonal"], "help": "default: unstructured"},
    "--no-joint": {"dest": "joint", "action": "store_false", "help": "independent responses"},
    "--subject-intercept": {"action": "store_true", "help": "add intercepts for each subject"},
    "--no-standardize": {
        "dest": "standardize",
        "action": "store_false",
        "help": "put the priors on the data's own scale",
    },
    "--priors": {"help": "'paper', or 'priors(...)' as below"},
    "--missing-covariates": {
        "choices": ["error", "drop"],
        "help": "what to do with subjects who lack a covariate or a group (default: error)",
    },
}
_SAMPLING: dict[str, dict[str, Any]] = {
    "--draws": {"type": int, "metavar": "N", "help": "draws kept per chain (default: 1000)"},
    "--tune": {"type": int, "metavar": "N", "help": "draws discarded first (default: 150)"},
    "--ess": {
        "type": int,
        "metavar": "N",
        "help": "stop at this effective sample size, such as 100; --draws is then a ceiling",
    },
    "--chains": {"type": int, "metavar": "N", "help": "default: 4"},
    "--thin": {"type": int, "metavar": "N", "help": "N times the work per draw (default: 1)"},
    "--seed": {"type": int, "metavar": "N", "help": "default: a random one, which is recorded"},
    "--keep-alpha": {
        "action": argparse.BooleanOptionalAction,
        "help": "store the subjects' coefficients (default: up to 1 GiB)",
    },
    "--checkpoint": {"metavar": "PATH", "help": "save progress there; the same command resumes"},
    "--scheduler": {
        "help": "threads (default), processes, synchronous, or the tcp:// address of a Dask cluster"
    },
    "--threads": {"type": int, "metavar": "N", "help": "cores per chain (default: the idle ones)"},
    "--shards": {"type": int, "metavar": "N", "help": "shares of a large study, on a cluster"},
    "--no-progress": {"dest": "progress", "action": "store_false", "help": "no progress bar"},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0, or 1 after an error, or 130 after Ctrl-C.

    Wrong usage exits with 2.
    """
    options = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log's encoding may lack the user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say(f"warning: {message}")
        try:
            return options.pop("run")(**options)
        except KeyboardInterrupt:
            say("interrupted")
            return _INTERRUPTED
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
            say(f"error: {str(error) or type(error).__name__}")
    return _FAILED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fdmix", description=fdmix.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fdmix {fdmix.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Any, **more: Any) -> Any:
        own = commands.add_parser(
            name,
            help=run.__doc__,
            description=run.__doc__,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            **more,
        )
        own.set_defaults(run=run)
        return own

    usage = "%(prog)s TABLE --subject COLUMN --t COLUMN --response COLUMN:FAMILY --out FILE [...]"
    _add_fit_arguments(command("fit", _fit, usage=usage, epilog=_EXAMPLE))
    extend = command("extend", _extend)
    summary, contrast, check, report = (
        command(run.__name__, run)
        for run in (answers.summary, answers.contrast, answers.check, answers.report)
    )
    for own in (extend, summary, contrast, check, report):
        own.add_argument("archive", metavar="ARCHIVE", help="a file that 'fdmix fit' wrote")
    extend.add_argument("--out", required=True, metavar="FILE", help="may be the archive itself")
    extend.add_argument("--draws", type=int, metavar="N", help="more per chain (default: 1000)")
    for flag in ("--ess", "--scheduler", "--threads", "--shards", "--no-progress"):
        extend.add_argument(flag, **_SAMPLING[flag])
    summary.add_argument("--prob", **answers.CONTRAST["--prob"])
    summary.add_argument("--exponentiate", action="store_true", help="odds, rate and hazard ratios")
    contrast.add_argument("covariate", metavar="COVARIATE", help="such as arm")
    for flag, settings in answers.CONTRAST.items():
        contrast.add_argument(flag, **settings)
    report.add_argument("--no-progress", **_SAMPLING["--no-progress"])
    report.add_argument("--out", required=True, metavar="FILE", help="such as report.html")
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("required").add_argument
    add("table", metavar="TABLE", help="a CSV, TSV, xlsx or Parquet file")
    add(
        "--subject",
        required=True,
        action="append",
        metavar="COLUMN",
        help="the column of the subjects' ids; repeat if several together identify a subject",
    )
    add(
        "--t",
        required=True,
        action="append",
        metavar="COLUMN",
        help="the column of times or locations; twice for a surface",
    )
    add(
        "--response",
        required=True,
        action="append",
        metavar="COLUMN:FAMILY",
        help="gaussian, student, gamma, censored, binary, ordinal, binomial, beta, poisson, "
        "negative_binomial or count, or scalar(FAMILY) for one value per subject; repeat for each "
        "response",
    )
    add("--out", required=True, metavar="FILE", help="the archive to write, such as fit.nc")
    titles = ("reading (by default, found from the file)", "model", "sampling")
    for title, flags in zip(titles, (_READING, _MODEL, _SAMPLING), strict=True):
        group = parser.add_argument_group(title)
        for flag, settings in flags.items():
            group.add_argument(flag, **settings)


def _fit(
    table: str, subject: list[str], t: list[str], response: list[str], out: str, **options: Any
) -> int:
    """Fit a table, save the archive and print its summary."""
    require_writable(out, table, options.get("checkpoint"))
    if bare := [text for text in response if ":" not in text]:
        raise ValueError(f"--response {bare[0]} needs a column and a family, as in cal:gaussian.")
    responses = _keyed("--response", [read_named_spec(text, _FAMILIES) for text in response])
    names = (flag[2:].replace("-", "_") for flag in _READING)
    reading = {name: options.pop(name) for name in names if name in options}
    reading |= _reading(reading)
    options |= _model(options, responses, t)
    data = fdmix.read_table(
        table, subject=subject, t=[*dict.fromkeys(t)], responses=responses, **reading
    )
    return _sample_and_save(functools.partial(fdmix.fit, data), out, options)


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `fdmix.read_table` that differ from their text."""
    result: dict[str, Any] = {"separator": "\t"} if options.get("separator") == "\\t" else {}
    for text in options.get("missing_values", []):
        column, _, code = text.rpartition(":")
        codes = result.setdefault("missing_values", {}).setdefault(column or None, [])
        codes += [_number(code)] if code else []
    times = []
    for text in options.get("visit_times", []):
        match = re.fullmatch(r"(.+?):([-+.]?\d.*|none)", text, re.IGNORECASE)
        if match is None:
            raise ValueError(f"--visit-times {text} needs a visit and its time, as in bl:0.")
        visit, time = match.groups()
        times.append((visit, None if time.casefold() == "none" else _number(time)))
    return result | {"visit_times": _keyed("--visit-times", times)} if times else result


def _number(text: str) -> Any:
    """Return text as the number that it spells, if any."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _extend(archive: str, out: str, **options: Any) -> int:
    """Add draws to an archive's chains, save the result and print its summary."""
    require_writable(out)
    return _sample_and_save(fdmix.open_fit(archive).extend, out, options)


def _sample_and_save(sample: Callable[..., Any], out: str, options: dict[str, Any]) -> int:
    with contextlib.ExitStack() as stack:
        if "://" in options.get("scheduler", ""):
            from distributed import Client

            options["scheduler"] = stack.enter_context(Client(options["scheduler"]))
        fit = sample(**options)
    fit.to_netcdf(out)
    say(f"saved {out}" if fit.complete else f"interrupted; saved the draws so far to {out}")
    if not fit.complete:
        return _INTERRUPTED
    answers.print_summary(fit)
    return 0


def _model(options: dict[str, Any], responses: dict[str, Any], t: list[str]) -> dict[str, Any]:
    """Return the arguments of `fdmix.fit` that were given as text and must become objects."""
    pairs = {
        "mean": _formulas(options.get("mean", [])),
        "basis": [read_named_spec(text, _BASES) for text in options.get("basis", [])],
    }
    result = {}
    for argument, given in pairs.items():
        each = _keyed(f"--{argument}", given)
        shared = each.pop(None, None)
        for name, family in responses.items() if each else ():
            once = isinstance(family, fdmix.Scalar)
            each.setdefault(name, _for_scalar(shared, t) if once else shared)
        result[argument] = each or shared
    for argument in ("noise", "zeros"):
        each = _keyed(f"--{argument}", _formulas(options.get(argument, [])))
        if None in each and len(each) > 1:
            raise ValueError(f"Give --{argument} once for all, or as 'name ~ formula' for each.")
        result[argument] = each.pop(None, None) or each or None
    if "groups" in options:
        terms = [text.partition("=") for text in options["groups"]]
        bases = [(term.strip(), read_spec(own, _BASES) if own else None) for term, _, own in terms]
        result["groups"] = _keyed("--groups", [*bases])
    for text in options.get("slopes", []):
        level, sign, covariate = text.rpartition(":")
        if not sign:
            raise ValueError(f"--slopes {text} needs a level and a covariate, as in mouse:cue.")
        result.setdefault("slopes", {}).setdefault(level.strip(), []).append(covariate.strip())
    if text := options.get("event"):
        call = text if text.casefold().startswith("event(") else f"event({text})"
        result["event"] = read_spec(call, ("Event",))
    if text := options.get("priors"):
        result["priors"] = fdmix.Priors.paper() if text == "paper" else read_spec(text, _PRIORS)
    return result


def _formulas(texts: list[str]) -> list[tuple[str | None, str]]:
    parts = (text.rpartition("~") for text in texts)
    return [(name.strip() or None, formula.strip()) for name, _, formula in parts]


def _for_scalar(shared: Any, t: list[str]) -> str | None:
    """Return what a scalar takes of a formula or a basis that the other responses share."""
    from fdmix.formula import without

    return without(shared, ["t", *t]) if isinstance(shared, str) else None


def _keyed(flag: str, pairs: list[tuple[str | None, Any]]) -> dict[Any, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            whom = "without a response's name" if name is None else f"for {name!r}"
            raise ValueError(f"{flag} is given {names.count(name)} times {whom}. Give it once.")
    return dict(pairs)
