"""Back ends by name."""

from dpjax.errors import choice
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.solvers.programs import Backend


def backend_named(name: str) -> Backend:
    if choice(name, ("jax", "cvxpylayers"), "backend") == "jax":
        return JaxBackend()
    from dpjax.solvers.cvxpylayers_backend import CvxpylayersBackend  # CVXPY takes seconds to import

    return CvxpylayersBackend()
