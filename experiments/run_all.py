"""Runs every experiment that draws a figure of the docs, but for the suites."""

import ablation
import analysis
import expected_error
import false_alarms
import figure2
import figure3
import figure4
import figure5
import figure6
import figure7
import ingredients
import long_history
import radios
import refinement
import robust_precoding
import sensitivity
import settings_search
import sizes
import small_arrays
import streets
import system_level
import trained
from common import launch

SCRIPTS = (
    figure2,
    figure3,
    figure4,
    figure5,
    figure6,
    figure7,
    long_history,
    analysis,
    sensitivity,
    refinement,
    streets,
    system_level,
    radios,
    false_alarms,
    small_arrays,
    trained,
    robust_precoding,
    sizes,
    expected_error,
    ablation,
    ingredients,
    settings_search,
)

if __name__ == "__main__":
    launch(*(script.main for script in SCRIPTS))
