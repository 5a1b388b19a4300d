# Rayleigh fading that is drawn once from the seed, and then holds for the whole run.
channel:
  fading:
    class_path: Rayleigh
    init_args:
      correlation: 1.0
