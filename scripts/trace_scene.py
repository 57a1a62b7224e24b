"""Trace a street canyon with Sionna RT and save its rays as a channel file. Edit the constants for your own scene.

Needs `pip install sionna-rt`, and not mestars. On a CPU it also needs LLVM 19, with DRJIT_LIBLLVM_PATH set to it.

Usage: python scripts/trace_scene.py rays.npz --samples 10
       mestars benchmark --channel-file rays.npz --set noise_dbm=-118
"""

import argparse
from typing import Any

import numpy as np
from sionna import rt

BASE_STATION, SURFACE = [-32.0, 2.0, 10.0], [10.0, 0.0, 5.0]  # in metres
USERS = np.array([[-4.0, -5.0, 1.5], [-19.0, 5.0, 1.5], [14.0, 2.0, 1.5], [12.0, -1.0, 1.5]])  # 2 reflect, 2 transmit
AXES = {"surface_x": [0.0, -1.0, 0.0], "surface_y": [0.0, 0.0, 1.0], "bs_axis": [0.0, 1.0, 0.0]}


def trace(scene: Any, source: list[float], targets: list[list[float]], velocity: list[float]) -> Any:
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    scene.add(rt.Transmitter("source", position=source))
    for index, target in enumerate(targets):
        scene.add(rt.Receiver(f"target{index}", position=target, velocity=velocity))
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)


def rays_of(paths: Any) -> dict[str, np.ndarray]:
    """Each is (targets, rays). Unlike `paths.a`, this gain includes the phase of the carrier's delay."""
    gain = paths.cir(normalize_delays=False, out_type="numpy")[0]
    rays = {"gain": gain, "departure_zenith": paths.theta_t, "departure_azimuth": paths.phi_t}
    rays |= {"arrival_zenith": paths.theta_r, "arrival_azimuth": paths.phi_r, "doppler_hz": paths.doppler}
    return {name: np.array(values).reshape(len(gain), -1) for name, values in rays.items()}


def load_scene() -> Any:
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 10e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return scene


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--samples", type=int, default=1, help="after the first, users are up to 1 m from USERS")
    parser.add_argument("--speed", type=float, default=0.0, help="of the users along the street, in m/s")
    options, scene, rng = parser.parse_args(), load_scene(), np.random.default_rng(0)
    if options.samples < 1:
        parser.error("--samples must be at least 1")

    inbound = rays_of(trace(scene, BASE_STATION, [SURFACE], [0.0, 0.0, 0.0]))
    arrays: dict[str, Any] = {f"inbound_{name}": values[0] for name, values in inbound.items() if name != "doppler_hz"}
    places = [USERS, *(USERS + rng.uniform(-0.7, 0.7, USERS.shape) * [1, 1, 0] for _ in range(options.samples - 1))]
    samples = [rays_of(trace(scene, SURFACE, users.tolist(), [options.speed, 0.0, 0.0])) for users in places]
    most = max(rays["gain"].shape[1] for rays in samples)
    for name in ("gain", "departure_zenith", "departure_azimuth", "doppler_hz"):
        padded = [np.pad(rays[name], [(0, 0), (0, most - rays[name].shape[1])]) for rays in samples]
        arrays[f"outbound_{name}"] = np.array(padded)
    arrays.update(AXES)
    np.savez(options.out, **arrays)
    print(f"{options.out}: {len(samples)} samples with the axes sample,user,path")


if __name__ == "__main__":
    main()
