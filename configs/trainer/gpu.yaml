# Train each network on one GPU, and spread the fits over all of them
accelerator: gpu
