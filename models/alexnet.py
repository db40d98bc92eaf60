"""AlexNet scaled to 32×32 images."""

from torch import Tensor, nn


class AlexNet(nn.Module):
    """Five 3×3 convolutions and a three-layer classifier; ``features.10`` is 256×256×3×3.

    Parameters
    ----------
    width
        Hidden width of the classifier. The original has 4096, the committed checkpoint 128.
    classes
        Number of outputs.
    """

    def __init__(self, width: int = 128, classes: int = 10) -> None:
        super().__init__()
        self.features = nn.Sequential(
            *_stage(3, 64, stride=2, pool=True),
            *_stage(64, 192, pool=True),
            *_stage(192, 384),
            *_stage(384, 256),
            *_stage(256, 256, pool=True),
        )
        self.classifier = nn.Sequential(
            nn.Dropout(0.3),
            nn.Linear(256 * 2 * 2, width),
            nn.ReLU(inplace=True),
            nn.Linear(width, width),
            nn.ReLU(inplace=True),
            nn.Linear(width, classes),
        )
        # Without batch norm, torch's default start shrinks the signal at every layer.
        for layer in self.features:
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")

    def forward(self, images: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.features(images).flatten(1))
        return logits


def _stage(inputs: int, outputs: int, stride: int = 1, pool: bool = False) -> list[nn.Module]:
    layers = [nn.Conv2d(inputs, outputs, 3, stride, padding=1), nn.ReLU(inplace=True)]
    return [*layers, nn.MaxPool2d(2)] if pool else layers
