"""Give a function its own rule for `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

from jax import custom_batching

from .programs import standard_promotion


class custom_vmap(custom_batching.custom_vmap):
    """JAX's, with a rule that is shielded from the caller's strict promotion settings.

    A rule runs when the caller's `vmap` reaches it, after the program's own shield has ended.
    """

    def def_vmap(self, vmap_rule: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(vmap_rule)
        def shielded(*arguments: Any) -> Any:
            with standard_promotion():
                return vmap_rule(*arguments)

        return super().def_vmap(shielded)
