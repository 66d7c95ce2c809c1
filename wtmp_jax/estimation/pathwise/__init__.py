"""Only a released import path. The engine is `wtmp_jax.pathwise`."""
