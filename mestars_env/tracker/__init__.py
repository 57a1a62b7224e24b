"""The compiled solver for precoders, surface and shares, in units where noise and total power are one."""
