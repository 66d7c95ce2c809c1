"""Which programs may block a thread of XLA's pool on a CPU, by waiting in it for others."""

import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params

_FACTORISATIONS = {each for each in vars(lax.linalg).values() if isinstance(each, Primitive)}
_CUBIC = lax.linalg.cholesky_p, lax.linalg.lu_p, lax.linalg.triangular_solve_p  # at most n³ real products a matrix
_INLINE = 100_000  # jaxlib 0.10 does a batch on the spot if it has under twice so many products


def _shares_out(equation: JaxprEqn) -> bool:
    if equation.primitive not in _FACTORISATIONS or equation.primitive is lax.linalg.lu_pivots_to_permutation_p:
        return equation.primitive is lax.fft_p
    matrices: list[Any] = [each.aval for each in equation.invars]
    batch, side = math.prod(matrices[0].shape[:-2]), max(n for each in matrices for n in each.shape[-2:])
    products = batch * side**3 * (3 if np.issubdtype(matrices[0].dtype, np.complexfloating) else 1)
    return batch > 1 and (equation.primitive not in _CUBIC or products > _INLINE)


def may_block(program: Jaxpr) -> bool:
    return any(_shares_out(x) or any(map(may_block, jaxprs_in_params(x.params))) for x in program.eqns)
