"""Chooses the verb, parses its flags, and turns a user's mistake into one line and exit code 2.

This module must not import JAX at the top, so that `zoo --help` answers at once.
"""

import importlib
import sys
import warnings
from importlib import metadata

from absl import flags

from zoo.cli.process import configure_process

# Each verb has a module of its name; see the package's docstring.
VERBS = {
    "demo": "simulate a plant, run the detectors on it, and write a report",
    "inspect": "show how a file or folder is read",
    "scan": "find faults in a history, without knowing which part is healthy",
    "fit": "learn what is normal from data, and save the model",
    "score": "check data against a saved model, without changing the model",
    "watch": "check a file or a live feed sample by sample, and keep learning",
    "calibrate": "find alarm thresholds with guaranteed error rates from labelled scores",
    "simulate": "write a simulated data set with labelled faults",
    "label": "label thermal images of a solar receiver by published rules",
    "export": "export a saved model to run without this library",
}
# These verbs accept several files, which their `run` gets as one list.
_MULTI_FILE_VERBS = ("inspect", "scan", "fit", "score", "watch", "calibrate")
_USER_ERROR = 2


def run() -> None:
    """Runs the command with the process's arguments, and exits. This is the entry point."""
    sys.exit(main(sys.argv[1:]))


def main(arguments: list[str]) -> int:
    """Runs the command.

    Args:
      arguments: The command line, without the program's name.

    Returns:
      The exit code: 0 for success, 2 for a user's mistake, and 130 after Ctrl-C.
    """
    if not arguments or arguments[0] in ("--help", "-h", "help"):
        verbs = "\n".join(f"  {verb:11}{purpose}" for verb, purpose in VERBS.items())
        print(f"usage: zoo VERB ...\n\n{verbs}\n\n`zoo VERB --help` lists a verb's flags.")
        return 0
    if arguments[0] == "--version":
        print(f"energy-anomaly-zoo {metadata.version('energy-anomaly-zoo')}")
        return 0
    verb, *rest = arguments
    if verb not in VERBS:
        return _report_mistake(f"there is no verb {verb!r}: choose from {', '.join(VERBS)}")

    from zoo import InputError  # The answers above must not wait for the library to load.

    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run_verb(verb, rest)
    except flags.Error as error:
        return _report_mistake(f"{str(error).rstrip('.')}: see `zoo {verb} --help`")
    except InputError as error:
        return _report_mistake(str(error))
    except OSError as error:
        return _report_mistake(
            f"{error.filename}: {error.strerror}" if error.filename else str(error)
        )
    except KeyboardInterrupt:
        return 130
    return 0


def _run_verb(verb: str, arguments: list[str]) -> None:
    module = importlib.import_module(f"zoo.cli.{verb}")
    values = flags.FlagValues()
    module.define(values)
    if {"--help", "-h"} & set(arguments):
        argument = module.ARGUMENT + ("..." if verb in _MULTI_FILE_VERBS else "")
        print(f"usage: zoo {verb} {argument} [flags]\n\n{module.__doc__}\n")
        print("\n".join(_format_flag_help(values[name]) for name in values))
        return
    positional = values([verb, *arguments])[1:]
    is_file_list = len(positional) > 1 and verb in _MULTI_FILE_VERBS
    if not is_file_list and len(positional) != bool(module.ARGUMENT):
        expected = f"one {module.ARGUMENT}" if module.ARGUMENT else "only flags"
        raise flags.Error(f"{verb} takes {expected}, and got {len(positional)} arguments")
    configure_process()
    module.run(values, *([positional] if is_file_list else positional))


def _format_flag_help(flag: flags.Flag) -> str:
    name = f"--[no]{flag.name}" if flag.boolean else f"--{flag.name}"
    default = "" if flag.default in (None, []) else f" (default: {flag.default})"
    # absl appends its own remark on repeating to the help of such flags.
    text = flag.help.partition(";\n    repeat")[0] + default
    return flags.text_wrap(text, 100, " " * 20, f"  {name:17} ")


def _show_warning(message: Warning | str, *_args: object, **_kwargs: object) -> None:
    print(f"zoo: warning: {message}", file=sys.stderr)


def _report_mistake(message: str) -> int:
    print("zoo:", " ".join(message.splitlines()), file=sys.stderr)
    return _USER_ERROR
