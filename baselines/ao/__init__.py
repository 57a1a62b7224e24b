"""The paper's alternating optimisation (AO), with one file for each block.

Begin with algorithm.py. It calls the three blocks in turn: active.py (precoders), passive.py (surface) and position.py.
All three take their power terms from terms.py, and pass convex programs to a solver from `baselines.convex`.

A point's *merit* is its objective if it meets the rate floors. Otherwise it is far lower, and falls with the shortfall.

docs/algorithm.md lists the choices that shape the results. These are the numerical ones:

- A worst-case signal power can be negative. It is clipped at zero, and that stream is switched off. The active
  relaxation can switch it on again.
- A stream that is off has no rate wherever the surface and the elements are, so its terms leave the passive and the
  position surrogates. Left in, they would only shorten the steps.
- Solvers leave a trace of power in a stream that should be off. One with under 1e-6 of the power is switched off,
  unless that costs over 1e-3 bit/s/Hz.
- Rank-one recovery can lose rate. Earlier SCA iterates are then tried, and then the incumbent stays.
- Backtracking gives each trial step its optimal shares, which are feasible whenever the paper's interpolated ones are.
- Raw powers are near 1e-11. So noise and power are scaled to one, lengths are in wavelengths, and each logarithm's
  argument is divided by its current value.
- With a direct link, each side's vector gets one more entry, fixed at one, which multiplies the direct row.
"""
