"""The user's switches for TF32 are off inside a solver, and afterwards just as they were."""

import gc
import itertools
import os
import threading

import pytest
import torch
from torch import nn

import torchsep as ts
from torchsep.core.precision import full_precision

pytestmark = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="the tree of switches needs torch 2.9"
)

CPU, BACKENDS = torch.device("cpu"), torch.backends
SETTINGS = {
    "high": "torch.set_float32_matmul_precision('high')",
    "medium": "torch.set_float32_matmul_precision('medium')",
    "allowed": "torch.backends.cuda.matmul.allow_tf32 = True",
    "no convolutions": "torch.backends.cudnn.allow_tf32 = False",
    "convolutions": "torch.backends.cudnn.allow_tf32 = True",
    "root": "torch.backends.fp32_precision = 'tf32'",
    "exact root": "torch.backends.fp32_precision = 'ieee'",
    "cuda": "torch.backends.cudnn.fp32_precision = 'tf32'",
    "products": "torch.backends.cuda.matmul.fp32_precision = 'tf32'",
    "exact convolutions": "torch.backends.cudnn.conv.fp32_precision = 'ieee'",
}


def leaves():
    cudnn, mkldnn = BACKENDS.cudnn, BACKENDS.mkldnn
    switches = BACKENDS.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv
    return [switch.fp32_precision for switch in switches]


def behaviour():
    """What every switch says, now and as its parents are changed."""
    older = []
    for read in ("get_float32_matmul_precision()", "backends.cudnn.allow_tf32"):
        try:
            older.append(eval(f"torch.{read}"))
        except RuntimeError:
            older.append("mixed")
    seen = [older, BACKENDS.fp32_precision, BACKENDS.cudnn.fp32_precision, leaves()]
    for parent, setting in itertools.product((BACKENDS, BACKENDS.cudnn), ("ieee", "tf32", "none")):
        parent.fp32_precision = setting
        seen.append(leaves())
    return seen


def in_a_copy_of_this_process(names, solving):
    """A switch cannot be put back into its first state, so each trial has a process of its own."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            for name in names:
                exec(SETTINGS[name])
            inside = ["ieee"] * 5
            if solving:
                with full_precision(CPU):
                    inside = leaves()
            os.write(writing, repr((inside, behaviour())).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as answer:
        text = answer.read()
    os.waitpid(child, 0)
    return text


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    "names",
    [(), *zip(SETTINGS), ("high", "exact root"), ("root", "exact convolutions"), ("cuda", "root")],
    ids=str,
)
def test_switches_follow_each_other_as_if_nothing_had_run(names):
    expected = in_a_copy_of_this_process(names, solving=False)
    assert "ieee" in expected
    assert in_a_copy_of_this_process(names, solving=True) == expected


@pytest.mark.usefixtures("tf32")
def test_they_come_back_after_an_error_and_after_overlapping_threads():
    before = leaves()
    with pytest.raises(ValueError, match="columns"):
        ts.IHT(9)(torch.ones(4), torch.eye(4))
    assert leaves() == before
    entered, leave = threading.Event(), threading.Event()

    def other():
        with full_precision(CPU):
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other)
    with full_precision(CPU):
        thread.start()
        entered.wait()
    inside = leaves()
    leave.set()
    thread.join()
    assert (set(inside), leaves()) == ({"ieee"}, before)


@pytest.mark.usefixtures("tf32")
def test_only_a_networks_learned_prior_gets_tf32():
    seen = []

    class Watching(nn.Linear):
        def forward(self, noisy, noise_std):
            seen.append(leaves()[0])
            return noisy * self.weight.tanh()

    solver, x, A = ts.ISTA(prior=Watching(1, 1), max_iter=2), torch.randn(4), torch.randn(4, 6)
    solver.solve(x, A)
    assert set(seen) == {"ieee"}
    seen.clear()
    solver.unroll(2)(x, A).sum().backward()
    assert (set(seen), leaves()[0]) == ({"tf32"}, "tf32")


@pytest.mark.usefixtures("tf32")
def test_the_backward_pass_is_exact_in_the_solver_alone_and_recovers_from_an_error():
    seen = {}

    def watched(name, tensor):
        """A product, whose backward pass notes the switch."""
        product = tensor @ torch.eye(tensor.shape[1])
        product.grad_fn.register_hook(lambda *_: seen.update({name: leaves()[0]}))
        return product

    class Learned(nn.Linear):
        def forward(self, noisy, noise_std):
            return watched("prior", noisy * self.weight.tanh())

    class Watching(ts.ISTA):
        def _step(self, problem, state, layer):
            state = super()._step(problem, state, layer)
            return state._replace(sources=watched("step", state.sources))

    net, x = Watching(prior=Learned(1, 1)).unroll(1), torch.randn(2, 4, requires_grad=True)
    A = torch.randn(4, 6)
    watched("after", net(watched("before", x), A)).sum().backward()
    assert seen == {"before": "tf32", "prior": "tf32", "step": "ieee", "after": "tf32"}

    seen = None  # the hook in the step now raises
    with pytest.raises(AttributeError):
        net(x, A).sum().backward()
    gc.collect()
    assert leaves()[0] == "tf32"
