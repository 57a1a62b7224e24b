"""Stable-Baselines3 policies whose weights all elements share.

The `Shared` ones see a whole surface, and take `policy_kwargs={"width": 64, "rounds": 1}`.
Users' saved models and pickles hold the names of the classes in this file, and of their attributes.
"""

import math
from typing import Any

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor as SACActor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import Actor as TD3Actor
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from agents.networks import ElementNetwork, Network, StockNetwork
from agents.place_network import PlaceNetwork, PlaceValue
from agents.sb3.spaces import recognise
from mestars_env.errors import InputError
from mestars_env.tasks.specs import task_spec_named

_EXPONENT_RANGE = 25  # below the largest. It keeps denormal numbers, which are slow, out of a log-probability


class _Pooled(nn.Module):
    """A permutation-invariant value: the mean of one number per element.

    With an `action_size`, it is a Q-function, whose input is the observation followed by the action.
    """

    def __init__(self, action_size: int = 0, **shape: Any) -> None:
        super().__init__()
        self.action_size = action_size
        self.network = ElementNetwork(1, takes_action=action_size > 0, **shape)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.action_size:
            observations, actions = inputs.tensor_split([-self.action_size], dim=1)
            element_values = self.network(observations, actions)
        else:
            element_values = self.network(inputs)
        return element_values.mean(1, keepdim=True)


class _SharedLogStd(nn.Module):
    """One learned log standard deviation for all entries of the action, whatever the observation."""

    def __init__(self, initial: float, action_size: int) -> None:
        super().__init__()
        self.value = nn.Parameter(torch.tensor(float(initial)))
        self.action_size = action_size

    def forward(self, observations: Tensor) -> Tensor:
        return self.value.expand(len(observations), self.action_size)


def _environment_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    """Return the id of the environment that a policy's arguments are for. They begin with its two spaces."""
    arguments = dict(zip(("observation_space", "action_space"), args, strict=False))
    arguments |= kwargs
    observation_space = arguments["observation_space"]
    interface = recognise(observation_space, arguments["action_space"], sample=None, source="the model")
    if observation_space.shape != (interface.frame_size,):
        raise InputError("this policy reads one frame. To stack frames, use MlpPolicy")
    return interface.env


class _Shaped(BasePolicy):
    """The base of the shared policies. It takes `width` and `rounds` out of their arguments, and builds networks."""

    def __init__(self, *args: Any, width: int = 64, rounds: int = 1, **kwargs: Any) -> None:
        if kwargs.get("use_sde"):
            raise InputError("the shared policies do not support use_sde")
        self.shape = {"width": width, "rounds": rounds}
        self.env_id = _environment_of(args, kwargs)
        kwargs["net_arch"] = []  # SB3 then puts no layers of its own before ours
        super().__init__(*args, **kwargs)

    def _actor(self, slides: bool = False) -> ElementNetwork:
        return ElementNetwork(
            outputs=2, width=self.shape["width"], rounds=self.shape["rounds"], slides=slides, env=self.env_id
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self.shape

    def _with_shared_q_networks(self, critic: ContinuousCritic) -> ContinuousCritic:
        """Return the `critic`, with each of its Q-networks replaced by one that all elements share."""
        action_size = self.action_space.shape[0]  # type: ignore[index]
        critic.q_networks = [_Pooled(action_size, env=self.env_id, **self.shape) for _ in critic.q_networks]
        for index, network in enumerate(critic.q_networks):
            critic.add_module(f"qf{index}", network)
        return critic.to(self.device)


class SharedPPOPolicy(_Shaped, ActorCriticPolicy):
    """A policy for PPO and A2C in which all elements share one network, so it serves any number of them.

    Give the class to the algorithm, and the options below as its `policy_kwargs`. All action entries share one
    standard deviation.

    Args:
        width: The units in each hidden layer (64).
        rounds: The rounds in which each element gets a summary of its neighbours, with their directions, and the mean
            of all elements (1). `MEStarsCompact-v0` shows no positions, so there it gets only the mean.
        slides: Whether the mean action slides along neighbours and walls, as the `gradient-slide` control does. That
            needs true distances and actions, so it refuses `RescaleAction` and normalised observations.

    Example:
        >>> from stable_baselines3 import PPO
        >>> import agents
        >>> env = agents.MEStarsVecEnv(2)
        >>> model = PPO(agents.SharedPPOPolicy, env, policy_kwargs={"width": 32, "slides": True})
        >>> model.predict(env.reset())[0].shape
        (2, 32)
    """

    def __init__(self, *args: Any, slides: bool = False, **kwargs: Any) -> None:
        self.slides = slides
        super().__init__(*args, **kwargs)
        if slides and self.action_space != Box(-1.0, 1.0, self.action_space.shape):
            raise InputError("slides=True needs the environment's own actions. Remove RescaleAction, or the slides")

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        if self.slides:
            self._check_true_distances(obs)
        return super().forward(obs, deterministic)

    def _check_true_distances(self, observations: Tensor) -> None:
        """Raise `InputError` if a wrapper has rescaled the observations.

        A policy cannot see its wrappers, but an obstacle's true closeness is at most 1.
        """
        features = task_spec_named(self.env_id).features
        element_blocks, _ = features.split(observations)
        for obstacle in ("nearest", "wall"):
            closeness = features.pair(element_blocks, obstacle).abs().max()
            if closeness > 1.01:
                raise InputError(
                    "slides=True reads true distances from the observation, but a wrapper has rescaled them. "
                    "Use VecNormalize(norm_obs=False), or slides=False"
                )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"slides": self.slides}

    def _build(self, lr_schedule: Schedule) -> None:
        self._build_mlp_extractor()  # the identity, as net_arch is empty
        self.action_net = self._actor(self.slides)
        self.value_net = _Pooled(width=self.shape["width"], rounds=0, env=self.env_id)  # type: ignore[assignment]
        _finish_building(self, lr_schedule)


class _PlaceMixture(Distribution):
    """The distribution that picks a place, and then adds Gaussian noise to the move towards it.

    Noise alone would never show an element that a farther peak is worth the trip.
    """

    def __init__(self, network: PlaceNetwork, observations: Tensor, log_std: Tensor) -> None:
        self._network = network
        self._choices = network.choices(observations)
        self._log_std = log_std

    def log_prob(self, actions: Tensor) -> Tensor:
        squared_distances = self._choices.squared_distances(actions)
        variance = (2 * self._log_std).exp()
        exponents = self._choices.log_weights - squared_distances / (2 * variance)
        largest = exponents.detach().amax(1, keepdim=True)
        exponents = exponents.clamp(min=largest - _EXPONENT_RANGE)
        return exponents.logsumexp(1) - 2 * self._log_std - math.log(2 * math.pi)

    def entropy(self) -> Tensor:
        """Return the entropy of the choice plus that of the noise, which is an upper bound."""
        log_weights = self._choices.log_weights
        choice_entropy = -(log_weights.exp() * log_weights).sum(1)
        return choice_entropy + 2 * self._log_std + math.log(2 * math.pi * math.e)

    def sample(self) -> Tensor:
        # Pick the first place at which the cumulative weight reaches a uniform threshold.
        cumulative_weights = self._choices.log_weights.exp().cumsum(1)
        total_weight = cumulative_weights[:, -1:]
        threshold = total_weight * torch.rand_like(total_weight)
        has_reached = (cumulative_weights >= threshold).float()
        one_hot = has_reached.diff(dim=1, prepend=torch.zeros_like(total_weight))

        move = self._choices.mean(one_hot)
        noise = self._log_std.exp() * torch.randn_like(move)
        return move + noise

    def mode(self) -> Tensor:
        return self._network.likeliest(self._choices)

    def _built_by_the_policy(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this distribution is built by ElementPPOPolicy")

    # SB3's base class demands these, but nothing calls them.
    proba_distribution_net = _built_by_the_policy
    proba_distribution = _built_by_the_policy
    actions_from_params = _built_by_the_policy
    log_prob_from_params = _built_by_the_policy


class ElementPPOPolicy(ActorCriticPolicy):
    """A policy for PPO and A2C on an `ElementVecEnv` on path lists. It scores the observed places and heads for one.

    It adds Gaussian noise to that move. It picks among places because small random moves alone do not show an element
    that a farther peak is worth the trip. It starts from random weights, and imitates no control.

    Its weights do not depend on a place's direction. Give the options below as the algorithm's `policy_kwargs`.

    Args:
        width: The hidden units of the network that weighs the places.
        mixed: The number of hidden maps, each of which mixes all places.
        tempering: Under 1, the deterministic action spreads more over nearby places, to find a peak between two.

    Example:
        >>> from stable_baselines3 import PPO
        >>> import agents
        >>> env = agents.ElementVecEnv(1, env="MEStarsMultipath-v0")
        >>> PPO(agents.ElementPPOPolicy, env).predict(env.reset())[0].shape
        (16, 2)
    """

    def __init__(self, *args: Any, width: int = 48, mixed: int = 3, tempering: float = 1.0, **kwargs: Any) -> None:
        self.shape: dict[str, Any] = {"width": width, "mixed": mixed, "tempering": tempering}
        self.env_id = _environment_of(args, kwargs)
        if kwargs.get("use_sde") or kwargs.get("net_arch"):
            raise InputError("ElementPPOPolicy supports neither use_sde nor net_arch")
        kwargs.setdefault("log_std_init", -2.0)
        kwargs["net_arch"] = []  # SB3 then puts no layers of its own before ours
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self.shape

    def _build(self, lr_schedule: Schedule) -> None:
        is_for_one_element = self.action_space.shape == (2,)
        observes_places = bool(task_spec_named(self.env_id).features.maps)
        if not (is_for_one_element and observes_places):
            raise InputError("ElementPPOPolicy needs an ElementVecEnv on path lists. Use SharedPPOPolicy or MlpPolicy")
        self._build_mlp_extractor()  # the identity, so SB3's latent vector is the observation
        self.action_net = PlaceNetwork(self.env_id, **self.shape)
        self.value_net = PlaceValue(self.env_id)  # type: ignore[assignment]
        _finish_building(self, lr_schedule)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        return _PlaceMixture(self.action_net, latent_pi, self.log_std)  # type: ignore[arg-type]


def _finish_building(policy: ActorCriticPolicy, lr_schedule: Schedule) -> None:
    """Give the policy one standard deviation for all entries of the action, and its optimiser."""
    policy.log_std = nn.Parameter(torch.full((1,), float(policy.log_std_init)))
    options = {"lr": lr_schedule(1), **policy.optimizer_kwargs}
    policy.optimizer = policy.optimizer_class(policy.parameters(), **options)


class SharedSACPolicy(_Shaped, SACPolicy):
    """`SharedPPOPolicy` for SAC. All action entries share one standard deviation.

    Args:
        width: The units in each hidden layer (64).
        rounds: The rounds in which each element hears from its neighbours (1).

    Example:
        >>> from stable_baselines3 import SAC
        >>> import agents
        >>> env = agents.MEStarsVecEnv(2)
        >>> model = SAC(agents.SharedSACPolicy, env, buffer_size=1000, policy_kwargs={"rounds": 0})
        >>> model.predict(env.reset())[0].shape
        (2, 32)
    """

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> SACActor:
        actor = super().make_actor(features_extractor)
        actor.log_std = _SharedLogStd(-1.0, actor.action_dist.action_dim)  # type: ignore[assignment]
        actor.mu = self._actor()
        return actor.to(self.device)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> ContinuousCritic:
        return self._with_shared_q_networks(super().make_critic(features_extractor))


class SharedTD3Policy(_Shaped, TD3Policy):
    """`SharedPPOPolicy` for TD3 and DDPG.

    Args:
        width: The units in each hidden layer (64).
        rounds: The rounds in which each element hears from its neighbours (1).

    Example:
        >>> from stable_baselines3 import TD3
        >>> import agents
        >>> env = agents.MEStarsVecEnv(2)
        >>> model = TD3(agents.SharedTD3Policy, env, buffer_size=1000, policy_kwargs={"rounds": 0})
        >>> model.predict(env.reset())[0].shape
        (2, 32)
    """

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> TD3Actor:
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(self._actor(), nn.Tanh())
        return actor.to(self.device)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> ContinuousCritic:
        return self._with_shared_q_networks(super().make_critic(features_extractor))


def deterministic_actor(policy: Any) -> tuple[Network, bool]:
    """Return the network behind a policy's deterministic action, and whether a tanh follows it."""
    if isinstance(policy, ActorCriticPolicy):
        layers = [*policy.mlp_extractor.policy_net, policy.action_net]
    elif isinstance(policy, SACPolicy):
        layers = [*policy.actor.latent_pi, policy.actor.mu]
    else:
        layers = list(policy.actor.mu)[:-1]  # TD3's last layer is the tanh
    if isinstance(layers[0], ElementNetwork | PlaceNetwork):
        return layers[0], policy.squash_output

    linear_layers: list[Any] = layers[::2]  # activations lie between them
    sizes = [linear_layers[0].in_features]
    sizes += [layer.out_features for layer in linear_layers]
    with torch.random.fork_rng(devices=[]):  # initialising weights must not shift the training's random stream
        network = StockNetwork(sizes, policy.activation_fn.__name__)
    network.load_state_dict(nn.Sequential(*layers).state_dict())
    return network, policy.squash_output
