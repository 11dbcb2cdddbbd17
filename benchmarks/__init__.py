"""Benchmarks of qnopt beside its peers. Run each as ``python -m benchmarks.<name>``."""

import argparse


def argument_parser(docstring: str | None) -> argparse.ArgumentParser:
    """A parser whose ``--help`` shows the docstring of a command as it is written."""
    return argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )
