"""Selecting and joining the items of problems and states.

Problems and states are (named) tuples, nested at will. Every tensor in them has one leading batch
dimension; in a problem it may have size 1, for something that all items share. An object with a
`take_items(index)` method selects its own items, and anything else is passed along untouched.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the corresponding leaves of equally shaped trees."""
    if not isinstance(tree, tuple):
        return function(tree, *others)
    fields = [tree_map(function, *leaves) for leaves in zip(tree, *others, strict=True)]
    kind: Any = type(tree)
    return kind(*fields) if hasattr(tree, "_fields") else kind(fields)


def tensors_of(tree: Any) -> list[Tensor]:
    """Every tensor in a tree."""
    if isinstance(tree, tuple):
        return [tensor for field in tree for tensor in tensors_of(field)]
    return [tree] if isinstance(tree, Tensor) else []


def take(tree: Tree, index: Tensor | slice) -> Tree:
    """The items at `index`. Shared tensors stay shared."""

    def select(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            if leaf.shape[0] == 1:
                return leaf
            return leaf[index] if isinstance(index, slice) else leaf.index_select(0, index)
        return leaf.take_items(index) if hasattr(leaf, "take_items") else leaf

    return tree_map(select, tree)


def concatenate(trees: Sequence[Tree]) -> Tree:
    """One tree with the items of all."""
    if len(trees) == 1:
        return trees[0]
    return tree_map(lambda *xs: torch.cat(xs) if isinstance(xs[0], Tensor) else xs[0], *trees)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Shape `(batch,)` values so that they broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def choose(mask: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Each item from `chosen` where the `(batch,)` mask holds, and from `otherwise` elsewhere."""

    def select(a: Any, b: Any) -> Any:
        if a is b or not isinstance(a, Tensor):
            return a
        return torch.where(per_item(mask, a), a, b)

    return tree_map(select, chosen, otherwise)


def flatten_batch(tensor: Tensor, batch_shape: Sequence[int], event_dims: int) -> Tensor:
    """Merge the batch dimensions into one, which has size 1 if all items share `tensor`."""
    split = tensor.ndim - event_dims
    event = tensor.shape[split:]
    if all(size == 1 for size in tensor.shape[:split]):
        return tensor.reshape(1, *event)
    return tensor.expand(*batch_shape, *event).reshape(-1, *event)
