- retas:
    path: retas
    func: retas floatcsep retas
    build: venv
    func_kwargs:
      n_sims: 1000
      seed: 1
