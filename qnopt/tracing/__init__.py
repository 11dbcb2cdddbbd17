"""All that leans on the insides of JAX: jaxprs, the cache of compiled solves, CPU kernels."""

from qnopt.tracing.branches import changed_if, chosen
from qnopt.tracing.compilation import compiled, tuned
from qnopt.tracing.components import (
    Skeleton,
    component,
    is_array,
    is_traced,
    is_transformed,
    split,
    without_derivatives,
)
from qnopt.tracing.jaxprs import equations
from qnopt.tracing.program import CACHE_SIZE, Code, Program, trace
