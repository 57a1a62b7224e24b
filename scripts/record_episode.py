"""Record an episode of a shipped agent as a video or an animated picture.

Usage: python scripts/record_episode.py [AGENT [FILE.mp4 or FILE.gif]]
"""

import sys

import gymnasium as gym
from moviepy import ImageSequenceClip
from PIL import Image

import agents

name, path = [*sys.argv[1:], *["mobile", "episode.mp4"][len(sys.argv) - 1 :]]
agent = agents.load(name)
env = gym.make(agent.env, render_mode="rgb_array", split="test")
observation, frames, over = env.reset(seed=0)[0], [], False
while not over:
    observation, _, _, over = env.step(agent.act(observation))[:4]
    frames.append(env.render())

if path.endswith(".gif"):  # one palette for all frames keeps the file light
    images = [Image.fromarray(frame) for frame in frames]  # type: ignore[arg-type]
    palette = images[-1].quantize(128)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    first.save(path, save_all=True, append_images=rest, duration=1000 // env.metadata["render_fps"], loop=0)
else:
    ImageSequenceClip(frames, fps=env.metadata["render_fps"]).write_videofile(path, logger=None)
print(f"Wrote {len(frames)} frames to {path}")
