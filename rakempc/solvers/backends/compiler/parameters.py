"""The parameters of primitives that the translation obeys, or that cannot change a result.

A newer JAX may add one that does. It is refused unless it is switched off.
"""

from collections.abc import Mapping
from typing import Any

from jax import lax

_SCATTER = "dimension_numbers update_jaxpr update_consts mode indices_are_sorted unique_indices"
_KNOWN = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "convert_element_type": "new_dtype weak_type",
    "cumsum cumprod cummax cummin": "axis reverse",
    "custom_linear_solve": "const_lengths jaxprs",
    "device_put": "devices srcs copy_semantics",
    "dot_general": "dimension_numbers preferred_element_type precision",
    "dynamic_slice": "slice_sizes",
    "empty empty2": "shape dtype memory_space",
    "gather": "dimension_numbers slice_sizes mode fill_value indices_are_sorted unique_indices",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "mul": "out_dtype",
    "name": "name",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce": "computation jaxpr dimensions",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor": "axes",
    "reshape": "new_sizes dimensions",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry linear ft_in ft_out",
    "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max": _SCATTER,
    "scatter_add scatter_sub scatter_mul scatter_min scatter_max": _SCATTER,
    "sharding_constraint": "layout context_mesh unconstrained_dims",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension num_keys is_stable",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "top_k": "k axis is_stable",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_OF = {name: known.split() for names, known in _KNOWN.items() for name in names.split()}
_PLACEMENT = ("sharding", "out_sharding")


def unknown_parameter(primitive: str, params: Mapping[str, Any]) -> str | None:
    """The first one that the translation would overlook."""
    for name, value in params.items():
        is_known = name in _OF.get(primitive, ()) or name in _PLACEMENT
        if name == "precision":  # it may also name an algorithm, which rounds its operands
            is_known = isinstance(value, tuple) and all(type(v) is lax.Precision for v in value)
        if name == "mode":
            is_known = getattr(value, "name", "") in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
        if not is_known and value is not None and value is not False:
            return f"{name}={value}"
    return None
