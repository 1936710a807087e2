"""Coverage-guided fuzzing of p365's parsers with atheris: `make fuzz ARGS="tables --seconds 30"`.

Every input must give a value or an InputError, without a warning from NumPy. The targets run one after
another, each in a process of its own. OUTPUT/TARGET gets the log, the corpus, and in `finds` one input for
each place that failed. A later run tries those again first.
"""

import argparse
import logging
import os
import re
import resource
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).resolve().parents[2] / "src"
MAX_MEMORY_MB = 2048
MAX_SECONDS_PER_INPUT = 20
MAX_INPUT_BYTES = {"bags": 40_000}  # SQLite's pages have 4096; for any other target that is the limit
# The modules whose coverage guides each target.
PARSERS = {
    "insv": "p365_capture.insv",
    "protobuf": "p365_capture.insv",
    "tables": "p365_core.formats",
    "calibrations": "p365_core.formats",
    "ply": "p365_core.formats",
    "bags": "p365_core.formats",
    "journal": "p365_gt.frontend.journal",
}


def modules():
    """Each of p365's source files, by module name."""
    files = SOURCE.glob("*/p365_*/**/*.py")
    return {".".join(file.relative_to(SOURCE).with_suffix("").parts[1:]): file for file in files}


def quoted_words(files):
    """The words that these source files quote, among which are the keys and names that they know."""
    pattern = re.compile(r'"([\w.]{1,30})"', re.ASCII)
    return sorted({word for file in files for word in pattern.findall(file.read_text())})


def fuzz(target, seconds, output):
    """Fuzz one target in this process, which libFuzzer then ends."""
    import atheris

    guiding = {name: file for name, file in modules().items() if name.startswith(PARSERS[target])}
    others = [name.removesuffix(".__init__") for name in modules().keys() - guiding.keys()]
    with atheris.instrument_imports([PARSERS[target], "fuzz"], exclude=others):
        for name in guiding:
            __import__(name.removesuffix(".__init__"))
        from fuzz.targets import TARGETS, run
    from support.files.parser_samples import WORDS, mutated, written

    scratch = Path(os.environ["TMPDIR"])
    logging.disable()
    for index, (name, (_, sample)) in enumerate(TARGETS[target].items()):
        seed = bytes([index]) + written(scratch / name, sample)
        (output / "corpus" / name).write_bytes(seed)
        run(target, seed, scratch)  # loads what the reader needs, outside the time limit
    for find in (output / "finds").iterdir():
        find.rename(output / "corpus" / find.name)
    words = quoted_words(guiding.values())
    (output / "words").write_text("".join(f'"{word}"\n' for word in words))
    warnings.simplefilter("error", RuntimeWarning)

    def try_input(data):
        try:
            run(target, data or b"\0", scratch)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if str(SOURCE) in frame.filename or frame is frames[0]][-1]
            find = output / "finds" / f"{Path(last.filename).stem}-{last.lineno}-{type(error).__name__}"
            if not find.exists():
                find.write_bytes(data)
                traceback.print_exc()

    def mutate(data, max_size, seed):
        """libFuzzer changes bytes. In text, half the changes are of whole words and lines instead."""
        if seed % 2 or not data or b"\0" in data[1:]:
            return atheris.Mutate(data, max_size)
        changed = mutated(data[1:], np.random.default_rng(seed), words if seed % 6 == 0 else WORDS)
        return (data[:1] + changed)[:max_size]

    flags = {
        "max_total_time": seconds,
        "timeout": MAX_SECONDS_PER_INPUT,
        "rss_limit_mb": MAX_MEMORY_MB,
        "max_len": MAX_INPUT_BYTES.get(target, 4096),
        "keep_seed": 1,
        "len_control": 0,
        "dict": output / "words",
        "artifact_prefix": f"{output / 'finds'}/",
        "print_final_stats": 1,
    }
    arguments = [f"-{name}={value}" for name, value in flags.items()]
    atheris.Setup([sys.argv[0], str(output / "corpus"), *arguments], try_input, custom_mutator=mutate)
    atheris.Fuzz()


def supervise(target, seconds, output):
    """Fuzz one target in a child process, print its figures, and return whether nothing was found."""
    for name in ("corpus", "finds"):
        (output / name).mkdir(parents=True, exist_ok=True)
    command = [
        sys.executable,
        "-m",
        "fuzz.run",
        target,
        f"--seconds={seconds}",
        f"--output={output}",
        "--child",
    ]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with (output / "log").open("w") as log, tempfile.TemporaryDirectory() as scratch:
        code = subprocess.call(command, stdout=log, stderr=log, env=os.environ | {"TMPDIR": scratch})
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    stats = dict(re.findall(r"stat::(\w+): *(\d+)", (output / "log").read_text(errors="replace")))
    finds = sorted(find.name for find in (output / "finds").iterdir()) or [f"exit {code}"] * bool(code)
    print(
        f"{target}: {stats.get('number_of_executed_units')} inputs, {cpu:.0f} s of CPU, "
        f"{stats.get('peak_rss_mb')} MB at most. Found: {', '.join(finds) or 'nothing'}",
        flush=True,
    )
    return not finds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help=f"of {', '.join(PARSERS)}; all by default"
    )
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--output", type=Path, default=Path("out/fuzz"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.targets) - set(PARSERS):
        parser.error(f"there is no target {unknown.pop()}")
    if options.child:
        fuzz(options.targets[0], options.seconds, options.output)
    clean = [supervise(name, options.seconds, options.output / name) for name in options.targets or PARSERS]
    sys.exit(0 if all(clean) else 1)


if __name__ == "__main__":
    main()
