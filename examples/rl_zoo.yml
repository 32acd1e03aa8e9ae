# Settings for RL Zoo (pip install rl_zoo3):
#   python -m rl_zoo3.train --algo ppo --env RanSlice-Congested-v0 \
#       --gym-packages ranslice_gym --conf-file examples/rl_zoo.yml
# Before RL Zoo 2.8, delete the line env_kwargs and add: --env-kwargs "reward:'lt'"
RanSlice-Congested-v0: &tuned
  policy: MlpPolicy
  env_kwargs: { reward: lt }
  n_timesteps: !!float 1.5e6
  n_envs: 32
  n_steps: 128
  batch_size: 512
  n_epochs: 2
  gamma: 0.0
  learning_rate: lin_2e-3
  policy_kwargs: "dict(net_arch=dict(pi=[128, 128], vf=[64, 64]), activation_fn=nn.ReLU)"

RanSlice-PaperSingle-v0: *tuned
