"""Lightning modules that fit decoders, by gradient or in closed form."""
