"""Decisions on which matches to keep. Arguments are the fields of `Matches`, and flows (B, 2, H, W)."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, differentiate_by_rerunning
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.fitting.bin_matches.definition import cell_of, grid_size, inside
from dmtorch.ops.image.sample_at.definition import sample_at


def _empty_like_three(flow: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    return tuple(field.new_empty(field.shape) for field in fields[:3])


@operator(lambda keypoints0, keypoints1, valid, *others: valid.new_empty(valid.shape))
def cross_check(
    keypoints0: Tensor,
    keypoints1: Tensor,
    valid: Tensor,
    scores: Tensor,
    reverse0: Tensor,
    reverse1: Tensor,
    reverse_scores: Tensor,
    height: int,
    width: int,
    stride: int,
    tolerance: float,
    margin: float,
) -> Tensor:
    """`valid` without the matches whose target is matched back more than `tolerance` pixels from their start.

    The leader of a cell of `stride` pixels is its first reverse match with the best positive score. One that
    lost its own reciprocal check is still a second opinion. A match to a cell without any is kept, and so is one
    whose score exceeds the leader's by `margin`: the reverse search has simply missed it.
    """
    (batch, count), (rows, columns) = reverse_scores.shape, grid_size(height, width, stride)
    slots = torch.arange(count, dtype=torch.int32, device=valid.device)
    counts = (reverse_scores > 0) & inside(reverse0, height, width)
    cells = torch.where(counts, cell_of(reverse0, height, width, stride), rows * columns + slots)
    best = reverse_scores.new_zeros(batch, rows * columns + count).scatter_reduce(1, cells, reverse_scores, "amax")
    firsts = torch.where(reverse_scores == best.gather(1, cells), slots, count)
    leaders = torch.full_like(best, count, dtype=torch.int32).scatter_reduce(1, cells, firsts, "amin")
    target = cell_of(keypoints1, height, width, stride)
    leader = leaders.gather(1, target).long()
    back = torch.nn.functional.pad(reverse1 - reverse0, (0, 0, 0, 1)).gather(1, leader[..., None].expand(-1, -1, 2))
    unopposed = (leader == count) | (scores - best.gather(1, target) > margin)
    return valid & (unopposed | (((keypoints1 - keypoints0 + back) ** 2).sum(2) < tolerance**2))


@operator(_empty_like_three)
def stay_in_view(flow: Tensor, rows: Tensor, trust: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `rows` and `trust` of `match_weights`, and `valid`: zero for points that `flow` takes out of view."""
    kept = valid & inside(rows[..., :2] + sample_at("torch", flow, rows[..., :2]).mT, *flow.shape[2:])
    return rows * kept[..., None], trust * kept, kept


def _save_kept(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(output[2])


def _to_kept(ctx: Any, to_rows: Tensor, to_trust: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    (kept,) = ctx.saved_tensors
    return None, None, to_rows * kept[..., None], to_trust * kept, None


differentiate(stay_in_view, _save_kept, _to_kept)


def _better(scores: Tensor, new_scores: Tensor, new_valid: Tensor) -> Tensor:
    return new_valid & (new_scores > scores)


def _targets(
    backend: str,
    flow: Tensor,
    keypoints1: Tensor,
    scores: Tensor,
    valid: Tensor,
    new_keypoints1: Tensor,
    new_scores: Tensor,
    new_valid: Tensor,
) -> Tensor:
    unwarped = new_keypoints1 + sample_at(backend, flow, new_keypoints1).mT
    return torch.where(_better(scores, new_scores, new_valid)[..., None], unwarped, keypoints1).contiguous()


@operator(_empty_like_three)
def merge_matches(
    flow: Tensor,
    keypoints1: Tensor,
    scores: Tensor,
    valid: Tensor,
    new_keypoints1: Tensor,
    new_scores: Tensor,
    new_valid: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each slot's better match, as keypoints1, scores and valid. Only the keypoints are differentiable.

    The new matches have the same starts, but lead into image1 warped by `flow`. They must also beat an old match that
    is not valid, or a fast object would be matched to whatever lies near the broad motion.
    """
    targets = _targets("torch", flow, keypoints1, scores, valid, new_keypoints1, new_scores, new_valid)
    better = _better(scores, new_scores, new_valid)
    return targets, torch.where(better, new_scores, scores), valid | better


differentiate_by_rerunning(merge_matches, _targets)
