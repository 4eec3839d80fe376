# RL Zoo's tuned settings, with the callback.

Pendulum-v1:
  callback: sb3_adatd.PolicyEvaluator
  policy: MlpPolicy
  n_timesteps: 20000
  learning_rate: 0.001
