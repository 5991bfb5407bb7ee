"""The named optimisers, each a short chain of the public links."""

from typing import Any

import optax

from vista_jax.optim.momentum import nesterov
from vista_jax.optim.preconditioners import scale_by_curvature, scale_by_moments, scale_by_step_size
from vista_jax.optim.proximal import proximal_step
from vista_jax.optim.trust_region import trust_region
from vista_jax.penalty.hyperprior import Hyperprior
from vista_jax.penalty.weights import LearnedWeights, Penalty


def _choose(penalty: Penalty | None, hyperprior: Hyperprior) -> Penalty:
    if penalty is None:
        return LearnedWeights(hyperprior)
    if hyperprior is not None:
        raise ValueError(
            "Pass `hyperprior` or `penalty`, not both: `LearnedWeights` takes the former."
        )
    return penalty


def vista(
    tau: optax.ScalarOrSchedule,
    mask: Any = None,
    hyperprior: Hyperprior = None,
    *,
    penalty: Penalty | None = None,
    groups: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's optimiser, for a deterministic loss: no learning rate, and exact zeros.

    Minimises `loss(x) + sum(tau*lam*|x| - log(lam) - log p(lam))` over the parameters and `lam`.
    It is `trust_region(optax.chain(scale_by_curvature(), nesterov(), proximal_step(...)))`.

    Args:
        tau: Strength of the penalty, or a schedule. Under the default hyperprior, a coefficient
            leaves zero when its gradient exceeds `tau`.
        mask: What to penalise: a pytree prefix of booleans or boolean arrays, or a function of the
            parameters that returns one. None penalises everything.
        hyperprior: The NumPyro distribution `p`. None means `HalfCauchy(1)`.
        penalty: Another penalty, such as `FixedWeights()` for the lasso.
        groups: Coefficients that enter and leave together; see `proximal_step`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vista_jax as vj
        >>> def loss(x):
        ...     return 50 * jnp.sum((x - jnp.array([2.0, 0.1])) ** 2)
        >>> opt, x = vj.vista(tau=30.0), jnp.zeros(2)
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     return optax.apply_updates(x, updates), state
        >>> state = opt.init(x)
        >>> for _ in range(60):
        ...     x, state = step(x, state)
        >>> [round(float(entry), 3) for entry in x]
        [1.995, 0.0]
    """
    prox = proximal_step(tau, mask, penalty=_choose(penalty, hyperprior), groups=groups)
    return trust_region(optax.chain(scale_by_curvature(), nesterov(), prox))


def proximal_sgd(
    learning_rate: optax.ScalarOrSchedule,
    tau: optax.ScalarOrSchedule,
    mask: Any = None,
    *,
    hyperprior: Hyperprior = None,
    penalty: Penalty | None = None,
    groups: Any = None,
    num_examples: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent with exact zeros.

    It is `optax.chain(scale_by_step_size(learning_rate), proximal_step(...))`.

    Args:
        learning_rate: A number or a schedule.
        tau: Strength of the penalty, or a schedule.
        mask: What to penalise; see `vista`.
        hyperprior: The distribution of the learned weights. None means `HalfCauchy(1)`.
        penalty: Another penalty, such as `FixedWeights()` for the lasso.
        groups: Coefficients that enter and leave together; see `proximal_step`.
        num_examples: The size of the data set, if the loss is a mean. Leave it for a summed loss.
    """
    penalty = _choose(penalty, hyperprior)
    prox = proximal_step(tau, mask, penalty=penalty, groups=groups, num_examples=num_examples)
    return optax.chain(scale_by_step_size(learning_rate), prox)


def proximal_adam(
    learning_rate: optax.ScalarOrSchedule,
    tau: optax.ScalarOrSchedule,
    mask: Any = None,
    *,
    hyperprior: Hyperprior = None,
    penalty: Penalty | None = None,
    groups: Any = None,
    num_examples: Any = 1,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Adam with exact zeros. The proximal step uses Adam's own step size in each coordinate.

    It is `scale_by_moments(b1, b2, eps)` followed by the links of `proximal_sgd`.

    Args:
        learning_rate: A number or a schedule.
        tau: Strength of the penalty, or a schedule.
        mask: What to penalise; see `vista`.
        hyperprior: As in `proximal_sgd`.
        penalty: As in `proximal_sgd`.
        groups: As in `proximal_sgd`.
        num_examples: As in `proximal_sgd`.
        b1: Decay of the average gradient.
        b2: Decay of the average squared gradient.
        eps: Added to the root of the latter.
    """
    options = {"penalty": penalty, "groups": groups, "num_examples": num_examples}
    descend = proximal_sgd(learning_rate, tau, mask, hyperprior=hyperprior, **options)
    return optax.chain(scale_by_moments(b1, b2, eps), descend)
