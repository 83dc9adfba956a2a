from retas_gpu.errors import BackendError


def open_backend(d):
    raise BackendError("")
