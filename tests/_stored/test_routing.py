import torch

from rlrp_torch._stored.network.routing import either
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Identity


class Routed(torch.nn.Module):
    def forward(self, images):
        level = images.mean((1, 2, 3), keepdim=True)
        paths = (lambda x, *_: torch.stack([x, 0 * x])), (lambda x, *_: torch.stack([-x, 2 * x]))
        return either(level > 0, *paths, images, Identity(), Noise.white(level))


def test_an_exported_graph_routes_each_image_as_a_call_does():
    images = torch.rand(3, 1, 4, 5) * torch.tensor([1, -1, 1]).view(3, 1, 1, 1)
    graph = torch.export.export(Routed(), (images.abs(),)).module()
    torch.testing.assert_close(graph(images), Routed()(images))
