"""Record an episode of a shipped agent as a video or an animated picture.

Usage: python scripts/record_episode.py [AGENT [FILE.mp4 or FILE.gif]]
"""

import sys

import gymnasium as gym
from moviepy import ImageSequenceClip
from PIL import Image

import agents

name = sys.argv[1] if len(sys.argv) > 1 else "mobile"
path = sys.argv[2] if len(sys.argv) > 2 else "episode.mp4"

agent = agents.load(name)
env = gym.make(agent.env, render_mode="rgb_array", split="test")
observation, info = env.reset(seed=0)
frames = []
done = False
while not done:
    action = agent.act(observation)
    observation, reward, terminated, truncated, info = env.step(action)
    frames.append(env.render())
    done = terminated or truncated

frames_per_second = env.metadata["render_fps"]
if path.endswith(".gif"):
    images = [Image.fromarray(frame) for frame in frames]  # type: ignore[arg-type]
    palette = images[-1].quantize(128)  # one palette for all frames keeps the file light
    images = [image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images]
    frame_ms = 1000 // frames_per_second
    images[0].save(path, save_all=True, append_images=images[1:], duration=frame_ms, loop=0)
else:
    clip = ImageSequenceClip(frames, fps=frames_per_second)
    clip.write_videofile(path, logger=None)
print(f"Wrote {len(frames)} frames to {path}")
