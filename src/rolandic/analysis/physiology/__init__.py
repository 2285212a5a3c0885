"""What `rolandic analyze` measures. The benchmark needs none of it."""
