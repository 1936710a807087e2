"""What measures the figures of the manual. Run them with `make bench`, or some with `ARGS="NAME ..."`.

A benchmark is a module FOLDER/bench_NAME.py whose `run()` gives `Row`s: figures, some with a bound.
The first line of its docstring is its title. `harness/` holds what they share, and each other folder
measures one part of p365.
"""
