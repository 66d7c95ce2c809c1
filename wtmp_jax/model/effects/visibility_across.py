"""The edges of a visibility region along a second axis of the array, which make it a rectangle.

Outside it the amplitude falls with the distance from the rectangle, so the two exponents add in quadrature.
"""

import dataclasses

from . import visibility

EFFECT = dataclasses.replace(
    visibility.EFFECT,
    name="visibility_across",
    parameters={f"{name}_across": each for name, each in visibility.EFFECT.parameters.items()},
    crosses="visibility",
)
