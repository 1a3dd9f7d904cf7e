import pickle

import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

import rlrp_torch as rl
from rlrp_torch.interop.transforms import Decompose

SOLVER = rl.PPS(0.05, 0.2, 0.1, tol=0, max_iter=8)


def both_parts(image):
    parts = SOLVER(image)
    return torch.cat([parts.cartoon, parts.texture], -3)


def test_the_default_is_decompose():
    image = torch.rand(1, 20, 24)
    assert torch.equal(Decompose(parts="texture")(image), rl.decompose(image).texture)


def test_only_the_image_of_a_sample_changes():
    pixels = torch.randint(256, (3, 12, 16), dtype=torch.uint8)
    others = {
        "mask": tv_tensors.Mask(torch.ones(12, 16)),
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 4, 4]], format="XYXY", canvas_size=(12, 16)),
        "label": torch.tensor(3),
    }
    sample = Decompose(SOLVER)({"image": tv_tensors.Image(pixels), **others})
    assert type(sample["image"]) is tv_tensors.Image
    torch.testing.assert_close(sample["image"], both_parts(pixels / 255))
    assert all(sample[key] is value for key, value in others.items())


@pytest.mark.parametrize("channels", [1, 3])
def test_a_pil_image_keeps_its_signed_texture(channels):
    pixels = torch.randint(256, (channels, 12, 16), dtype=torch.uint8)
    result = Decompose(SOLVER)(v2.functional.to_pil_image(pixels))
    assert type(result) is tv_tensors.Image
    assert result.min() < 0
    torch.testing.assert_close(result, both_parts(pixels / 255))


def test_each_frame_of_a_batch_of_videos_is_an_image():
    videos = torch.rand(2, 3, 1, 12, 16)
    result = Decompose(SOLVER)(tv_tensors.Video(videos))
    assert type(result) is tv_tensors.Video
    torch.testing.assert_close(result[1, 2], both_parts(videos[1, 2]))


class Flipped(Dataset):
    def __init__(self, images, transform):
        self.images, self.transform = images, v2.Compose([v2.RandomVerticalFlip(1), transform])

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.transform(self.images[index])


def test_a_network_runs_in_a_loaders_worker():
    images, network = torch.rand(4, 1, 16, 16), rl.UnrolledPPS(3)
    # Workers that are spawned, as on Windows and macOS, get the transform through pickle.
    transform = pickle.loads(pickle.dumps(Decompose(network, parts="cartoon")))
    batches = list(DataLoader(Flipped(images, transform), batch_size=2, num_workers=1, timeout=120))
    torch.testing.assert_close(torch.cat(batches), network(images.flip(-2)).cartoon.detach())


@pytest.mark.parametrize("parts", ["noise", [], ["cartoon", "u"]])
def test_unknown_parts_are_refused(parts):
    with pytest.raises(ValueError, match="parts"):
        Decompose(parts=parts)
