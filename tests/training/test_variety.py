import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.training import TrainingData, TrainingModule, Variety
from rlrp_torch.training.schedule import rate_share

pytestmark = pytest.mark.filterwarnings("ignore:no usable")


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Every image and drawing is flat, so any structure in a cartoon comes from the variety."""
    folder = tmp_path_factory.mktemp("sources")
    rl.write_image(folder / "flat.png", torch.full((3, 80, 80), 0.4))
    flat = str(folder / "flat.png")
    return {"images": flat, "drawings": flat, "materials": "gravel", "blends": 1}


def batches(sources, count=6, *, variety, **options):
    options = {"crop": 24, "batch_size": 4, "validation_batches": 1, "colour": 0} | options
    data = TrainingData(**sources, **options, variety=Variety(**variety))
    data.setup()
    return [data.training[index] for index in range(count)]


def test_crops_for_pattern_are_flagged_and_their_cartoon_is_the_picture(sources):
    drawn = batches(sources, 10, variety={"patterns": 0.5}, degradations="none", scenes=0.01)
    assert all(options["pattern"].tolist() == [True, True, False, False] for _, options in drawn)
    assert all(batch.has_parts[:2].all() for batch, _ in drawn)
    clean, cartoon = (
        torch.cat([getattr(x, name)[:2] for x, _ in drawn]) for name in ("clean", "cartoon")
    )
    assert cartoon.std((2, 3)).median() < 1e-6 and clean.std((2, 3)).median() > 0.01
    assert any(map(torch.equal, clean, cartoon))


def test_the_method_is_called_with_a_batchs_options(sources):
    class Recording(rl.Method):
        def __init__(self):
            super().__init__()
            self.gain, self.told = torch.nn.Parameter(torch.ones(())), []

        def split(self, observed, operator, pattern=None):
            self.told.append(pattern)
            return rl.Decomposition.of(self.gain * observed, 0 * observed)

    (batch,) = batches(sources, 1, variety={"patterns": 0.5})
    module, images = TrainingModule(Recording()), torch.rand(1, 1, 8, 8)
    module.log = lambda *_, **__: None
    module.training_step(batch)
    module.training_step({"observed": images, "clean": images, "options": {"pattern": True}})
    assert module.method.told[0] is batch.options["pattern"] and module.method.told[1] is True


def test_lettering_goes_into_the_cartoon(sources):
    def edges(share):
        drawn = batches(sources, variety={"lettering": share}, scenes=1)
        return (torch.cat([batch.cartoon for batch in drawn]).diff().abs() > 0.1).float().mean()

    assert edges(1) > 3 * edges(0) + 0.005


def test_only_crops_with_a_known_cartoon_are_spared_the_noise(sources):
    for batch in batches(sources, 2, variety={"noiseless": 1}, scenes=0.5):
        assert torch.equal((batch.observed == batch.clean).flatten(1).all(1), batch.has_parts)


def test_a_bystander_is_free_of_noise(sources):
    for batch in batches(
        sources, 2, variety={"bystanders": 1}, scenes=0.01, degradations="gaussian:0.05"
    ):
        covered = (batch.clean - 0.4).abs() > 1e-3
        assert covered.any() and torch.equal(batch.observed[covered], batch.clean[covered])


def test_trimmed_batches_have_other_sizes(sources):
    sizes = {batch.observed.shape[2:] for batch in batches(sources, variety={"trimmed": 1})}
    assert len(sizes) > 3 and all(16 <= side <= 24 for size in sizes for side in size)


def test_shots_are_softer_than_their_photographs_and_have_a_noise_of_their_own(sources):
    def roughness_and_noise(share):
        drawn = batches(
            sources | {"images": "gravel"},
            variety={"shots": share},
            scenes=1e-6,
            degradations="none",
        )
        clean = torch.cat([batch.clean for batch in drawn])
        noise = torch.cat([batch.observed for batch in drawn]) - clean
        return (clean.diff().std((1, 2, 3)) / clean.std((1, 2, 3))).median(), noise.std((1, 2, 3))

    (sharp, none), (soft, grain) = roughness_and_noise(0), roughness_and_noise(1)
    assert soft < 0.6 * sharp
    assert none.max() == 0 and grain.min() > 1e-3


def test_shots_are_augmented_as_other_photographs_are(sources):
    flat = torch.nn.Hardtanh(0, 1e-3)
    drawn = batches(sources, variety={"shots": 1}, scenes=1e-6, augment=flat)
    assert max(batch.clean.max() for batch in drawn) <= 1e-3


def test_specimens_have_structure_and_a_speckle_of_their_own(sources):
    drawn = batches(sources, variety={"specimens": 1}, scenes=1e-6, degradations="none")
    clean = torch.cat([batch.clean for batch in drawn])
    noise = (torch.cat([batch.observed for batch in drawn]) - clean).flatten(1)
    assert clean.std((1, 2, 3)).median() > 0.02 and noise.std(1).min() > 1e-3
    assert noise.mean().abs() < 0.01


def test_textures_are_bold_and_mostly_spared_the_noise(sources):
    drawn = batches(sources, variety={"textures": 1}, scenes=1e-6, degradations="gaussian:0.1")
    observed, clean = (
        torch.cat(x) for x in zip(*[(b.observed, b.clean) for b in drawn], strict=True)
    )
    assert clean.std((1, 2, 3)).median() > 0.06
    assert 0.35 < (observed == clean).flatten(1).all(1).float().mean() < 1


def test_stripes_are_texture_of_rank_one_beside_their_grain(sources):
    drawn = batches(sources, variety={"striped": 1}, scenes=1, degradations="none")
    values = torch.cat([torch.linalg.svdvals((b.clean - b.cartoon)[:, 0]) for b in drawn])
    assert (values[:, 0].square() / values.square().sum(1)).median() > 0.7
    assert (values[:, len(values[0]) // 2] > 1e-4).all()


def test_highlights_are_clipped_after_the_blur(sources):
    drawn = batches(
        sources | {"images": "gravel"},
        variety={"highlights": 1},
        scenes=1e-6,
        degradations="blur=mean:3",
    )
    assert max(batch.clean.max() for batch in drawn) > 2
    for observed, operator, clean, *_ in drawn:
        assert observed.max() <= 1
        assert (observed - operator.A(clean).clamp(max=1)).abs().mean() < 0.03


def test_detailed_photographs_have_steeper_steps(sources):
    def steps(share):
        drawn = batches(sources | {"images": "gravel"}, variety={"detailed": share}, scenes=1e-6)
        return torch.cat([batch.clean for batch in drawn]).diff().abs().mean()

    assert steps(1) > 1.2 * steps(0)


def test_softened_scenes_have_no_steep_outline(sources):
    def steepest(share):
        drawn = batches(sources, variety={"lettering": 1, "softened": share}, scenes=1)
        return torch.cat([batch.cartoon for batch in drawn]).diff().abs().amax((1, 2, 3)).mean()

    assert steepest(1) < 0.6 * steepest(0)


def test_taught_scenes_are_photographs_with_a_smoother_cartoon(sources):
    (batch,) = batches(sources | {"images": "gravel"}, 1, variety={"taught": 1}, scenes=1)
    assert batch.has_parts.all()
    assert 0 < batch.cartoon.diff().abs().mean() < 0.7 * batch.clean.diff().abs().mean()


def test_a_bad_variety_is_refused():
    with pytest.raises(ValueError, match=r"variety\.lettering is a share"):
        Variety(lettering=2)
    with pytest.raises(ValueError, match="variety takes images, drawings and materials"):
        TrainingData("camera", variety=Variety(patterns=0.1))


def test_the_rate_is_held_before_it_falls():
    shares = [rate_share(99, spent, warmup=5, hold=0.6) for spent in (0.1, 0.6, 0.8, 1)]
    assert shares == pytest.approx([1, 1, 0.5, 0])
