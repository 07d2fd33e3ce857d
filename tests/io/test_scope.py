"""A shipped network says so when the shapes of a problem are far from those that it serves."""

import copy
import pickle

import pytest
import torch

import torchsep as ts
from torchsep.training import UnrolledModule

pytestmark = pytest.mark.filterwarnings("error:.*was not trained for")

LIBRARY = torch.rand(30, 4)
PIXEL = LIBRARY[:, :2].mean(1)


def test_the_warning_survives_what_users_do_with_a_network(tmp_path):
    net = ts.pretrained("unmix-spectra")
    ts.save(net, tmp_path / "net")
    compiled = copy.deepcopy(net)
    compiled.compile(backend=lambda graph, inputs: graph)
    twins = [ts.load(tmp_path / "net"), pickle.loads(pickle.dumps(net)), compiled, net.double()]
    for call in (*twins, net.solve, lambda x, A: ts.separate(x[:, None], A, solver=net)):
        with pytest.warns(UserWarning, match=r"fewer than 35 sources.*use NNLS\(sum_to_one"):
            call(PIXEL, LIBRARY)


@pytest.mark.slow
def test_a_model_that_is_compiled_whole_warns_too():
    net = ts.ISTA().unroll(1)
    net.scope = ts.pretrained("alista-spiky").scope
    with pytest.warns(UserWarning, match="more than 0.8 observations per source"):
        torch.compile(net, fullgraph=True, backend="eager")(PIXEL, LIBRARY)


@pytest.mark.parametrize(
    ("name", "served", "far"),
    [
        ("alista-spiky", (250, 500), (200, 100)),
        ("emmap-spiky", (400, 1000), (30, 300)),
        ("irls-general", (128, 256), (30, 300)),
        ("irls-spiky", (128, 256), (30, 300)),
        ("ista-nonnegative", (224, 498), (30, 50)),
        ("unmix-spectra", (224, 50), (224, 20)),
        ("vamp-clustered", (150, 500), (30, 300)),
        ("vamp-correlated", (250, 500), (30, 300)),
        ("nonnegative-ica", (10, 2000), (24, 2000)),
        ("relative-newton-spiky", (16, 1000), (40, 1000)),
    ],
)
def test_shapes_alone_decide(name, served, far):
    net = ts.pretrained(name).to("meta")
    net.max_iter = 1

    def call(shape):
        data = torch.empty(shape, device="meta")
        return net(data) if hasattr(net, "n_components") else net(data[:, 0], data)

    call(served)
    with pytest.warns(UserWarning, match=f"^{name} was not trained for"):
        call(far)


def test_further_training_lifts_the_limits():
    module = UnrolledModule.from_solver(ts.pretrained("unmix-spectra"))
    module.trainer = type("Trainer", (), {"precision": "32-true"})()
    module.setup("fit")
    assert module(PIXEL, LIBRARY).shape == (4,)
