"""Back ends by name."""

from dpjax.errors import choice
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.solvers.programs import Backend

BACKENDS = ("jax", "cvxpylayers")
DERIVATIVES = ("envelope", "implicit")


def backend_named(name: str, derivative: str = "envelope") -> Backend:
    if choice(name, BACKENDS, "backend") == "jax":
        return JaxBackend()
    from dpjax.solvers.cvxpylayers_backend import CvxpylayersBackend  # CVXPY takes seconds to import

    return CvxpylayersBackend(implicit=derivative == "implicit")
