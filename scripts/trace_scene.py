"""Trace a street canyon with Sionna RT and save its rays as a channel file. Edit the constants for your own scene.

Needs `pip install sionna-rt`, and not mestars. On a CPU it also needs LLVM 19, with DRJIT_LIBLLVM_PATH set to it.

Usage: python scripts/trace_scene.py rays.npz --samples 10
       mestars benchmark --channel-file rays.npz --set noise_dbm=-118
"""

import argparse
from typing import Any

import numpy as np
from sionna import rt

# Positions are in metres.
BASE_STATION = [-32.0, 2.0, 10.0]
SURFACE = [10.0, 0.0, 5.0]
USERS = np.array(
    [
        [-4.0, -5.0, 1.5],  # on the reflecting side
        [-19.0, 5.0, 1.5],
        [14.0, 2.0, 1.5],  # on the transmitting side
        [12.0, -1.0, 1.5],
    ]
)
AXES = {"surface_x": [0.0, -1.0, 0.0], "surface_y": [0.0, 0.0, 1.0], "bs_axis": [0.0, 1.0, 0.0]}


def trace(scene: Any, source: list[float], targets: list[list[float]], velocity: list[float]) -> Any:
    """Return Sionna's paths from `source` to each of the `targets`, which move at `velocity`."""
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    scene.add(rt.Transmitter("source", position=source))
    for index, target in enumerate(targets):
        scene.add(rt.Receiver(f"target{index}", position=target, velocity=velocity))
    solver = rt.PathSolver()
    return solver(scene, max_depth=3, samples_per_src=100_000)


def rays_of(paths: Any) -> dict[str, np.ndarray]:
    """Return the properties of the rays by name, each as (targets, rays)."""
    # Unlike `paths.a`, this gain includes the phase of the carrier's delay.
    gain, _ = paths.cir(normalize_delays=False, out_type="numpy")
    rays = {
        "gain": gain,
        "departure_zenith": paths.theta_t,
        "departure_azimuth": paths.phi_t,
        "arrival_zenith": paths.theta_r,
        "arrival_azimuth": paths.phi_r,
        "doppler_hz": paths.doppler,
    }
    return {name: np.array(values).reshape(len(gain), -1) for name, values in rays.items()}


def load_scene() -> Any:
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 10e9
    single_antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = single_antenna
    scene.rx_array = single_antenna
    return scene


def trace_inbound(scene: Any) -> dict[str, np.ndarray]:
    """Return the file's (rays,) arrays for the hop from the base station to the surface."""
    rays = rays_of(trace(scene, BASE_STATION, [SURFACE], velocity=[0.0, 0.0, 0.0]))
    del rays["doppler_hz"]  # neither end moves
    return {f"inbound_{name}": values[0] for name, values in rays.items()}


def trace_outbound(scene: Any, n_samples: int, speed: float) -> dict[str, np.ndarray]:
    """Return the file's (samples, users, rays) arrays for the hop from the surface to the users."""
    rng = np.random.default_rng(0)
    user_positions = [USERS]
    for _ in range(n_samples - 1):
        horizontal_offsets = rng.uniform(-0.7, 0.7, USERS.shape) * [1, 1, 0]
        user_positions.append(USERS + horizontal_offsets)

    samples = []
    for positions in user_positions:
        paths = trace(scene, SURFACE, positions.tolist(), velocity=[speed, 0.0, 0.0])
        samples.append(rays_of(paths))

    # Samples with fewer rays are filled up with rays of zero gain.
    most_rays = max(rays["gain"].shape[1] for rays in samples)
    arrays = {}
    for name in ("gain", "departure_zenith", "departure_azimuth", "doppler_hz"):
        padded = []
        for rays in samples:
            missing_rays = most_rays - rays[name].shape[1]
            padded.append(np.pad(rays[name], [(0, 0), (0, missing_rays)]))
        arrays[f"outbound_{name}"] = np.array(padded)
    return arrays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--samples", type=int, default=1, help="after the first, users are up to 1 m from USERS")
    parser.add_argument("--speed", type=float, default=0.0, help="of the users along the street, in m/s")
    options = parser.parse_args()
    if options.samples < 1:
        parser.error("--samples must be at least 1")

    scene = load_scene()
    inbound = trace_inbound(scene)
    outbound = trace_outbound(scene, options.samples, options.speed)
    arrays: dict[str, Any] = {**inbound, **outbound, **AXES}
    np.savez(options.out, **arrays)
    print(f"{options.out}: {options.samples} samples with the axes sample,user,path")


if __name__ == "__main__":
    main()
