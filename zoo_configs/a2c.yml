# RL Zoo's tuned settings, with the callback.

CartPole-v1: &plain
  callback: sb3_adatd.PolicyEvaluator
  policy: MlpPolicy
  n_timesteps: 500000
  n_envs: 8

MountainCar-v0:
  <<: *plain
  n_timesteps: 1000000
  n_envs: 16
  normalize: true

Acrobot-v1:
  <<: *plain
  n_envs: 16
  normalize: true
