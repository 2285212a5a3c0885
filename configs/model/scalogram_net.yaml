# Trajectories: a small causal network on a wavelet scalogram, best with 'task.window=[-1.5,0]'
scalogram_net:
  family: scalogram_net
  bands: auto # six bands from 5 to 195 Hz, as far as the sampling rate allows
  width: 48
  input_dropout: 0.3
  dropout: 0.3
  sparsity: 0.02 # the weight of a group lasso penalty on the features
  step: 0.05 # the same as the task's step, unless you set it
