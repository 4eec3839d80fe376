# RL Zoo's tuned settings, with the callback.

Pendulum-v1:
  callback: sb3_adatd.PolicyEvaluator
  policy: MlpPolicy
  policy_kwargs: dict(net_arch=[400, 300])
  n_timesteps: 20000
  gamma: 0.98
  learning_rate: 0.001
  buffer_size: 200000
  learning_starts: 10000
  train_freq: 1
  gradient_steps: 1
  noise_type: normal
  noise_std: 0.1
