"""Line searches. Any of them goes with any line-search method, as ``line_search=``."""

from qnopt.linesearch.protocol import ACCEPT, BEST, CONTINUE, Line, LineSearch, Ray, Trial
from qnopt.linesearch.rules import fixed
from qnopt.linesearch.wolfe import exact, strong_wolfe, weak_wolfe

__all__ = [
    "ACCEPT",
    "BEST",
    "CONTINUE",
    "Line",
    "LineSearch",
    "Ray",
    "Trial",
    "exact",
    "fixed",
    "strong_wolfe",
    "weak_wolfe",
]
