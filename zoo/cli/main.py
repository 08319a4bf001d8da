"""Chooses the verb, parses its flags, and turns a user's mistake into one line and exit code 2."""

import importlib
import sys
import warnings
from importlib import metadata
from typing import Any

from absl import flags

from zoo.cli.process import configure_process

# A verb's module has ARGUMENT, define(flag_values) and run(flag_values, argument).
VERBS = {
    "demo": "simulate a plant, run the detectors on it, and write a report",
    "inspect": "say how DATA is read",
    "scan": "find what went wrong in DATA, with no healthy part known",
    "fit": "learn a model from DATA",
    "score": "judge DATA, and leave the model as it is",
    "watch": "judge each sample, then learn from it",
    "calibrate": "find thresholds with a guarantee from labelled scores",
    "simulate": "write a labelled, simulated data set",
    "label": "label receiver images by published rules",
    "export": "write a scorer that runs without this library",
}
# These are given a list where there are several arguments.
_TAKE_SEVERAL = ("inspect", "scan", "fit", "score", "watch", "calibrate")
_USER_ERROR = 2


def run() -> None:
    sys.exit(main(sys.argv[1:]))


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] in ("--help", "-h", "help"):
        verbs = "\n".join(f"  {verb:11}{purpose}" for verb, purpose in VERBS.items())
        print(f"usage: zoo VERB ...\n\n{verbs}\n\n`zoo VERB --help` lists a verb's flags.")
        return 0
    if arguments[0] == "--version":
        print(f"energy-anomaly-zoo {metadata.version('energy-anomaly-zoo')}")
        return 0
    verb, *rest = arguments
    if verb not in VERBS:
        return _refuse(f"there is no verb {verb!r}: choose from {', '.join(VERBS)}")

    from zoo import InputError  # brings in JAX, which the answers above do not need

    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run_verb(verb, rest)
    except flags.Error as error:
        return _refuse(f"{str(error).rstrip('.')}: see `zoo {verb} --help`")
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        return 130
    return 0


def _run_verb(verb: str, arguments: list[str]) -> None:
    module = importlib.import_module(f"zoo.cli.{verb}")
    values = flags.FlagValues()
    module.define(values)
    if {"--help", "-h"} & set(arguments):
        argument = module.ARGUMENT + "..." * (verb in _TAKE_SEVERAL)
        print(f"usage: zoo {verb} {argument} [flags]\n\n{module.__doc__}\n")
        print("\n".join(_describe(values[name]) for name in values))
        return
    positional: list[Any] = values([verb, *arguments])[1:]
    if len(positional) > 1 and verb in _TAKE_SEVERAL:
        positional = [positional]
    if len(positional) != bool(module.ARGUMENT):
        wanted = f"one {module.ARGUMENT}" if module.ARGUMENT else "only flags"
        raise flags.Error(f"{verb} takes {wanted}, and got {len(positional)} arguments")
    configure_process()
    module.run(values, *positional)


def _describe(flag: flags.Flag) -> str:
    name = f"--[no]{flag.name}" if flag.boolean else f"--{flag.name}"
    default = "" if flag.default in (None, []) else f" (default: {flag.default})"
    text = flag.help.partition(";\n    repeat")[0] + default
    return flags.text_wrap(text, 100, " " * 20, f"  {name:17} ")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"zoo: warning: {message}", file=sys.stderr)


def _refuse(message: str) -> int:
    print("zoo:", " ".join(message.splitlines()), file=sys.stderr)
    return _USER_ERROR
