"""Models and inputs that can make a verdict wrong with confidence, each beside the truth.

Unless a case says otherwise, it is the trained ResNet-20 at a quarter of its MACs, on 600 CIFAR-10
training images. A true drop is on the test set. A case ends well if its interval holds the truth,
or if it has no figure in points and names the reason.
"""

import argparse
import copy
import io
import json
import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks.files import Deployed
from benchmarks.measure import recorded_warnings
from benchmarks.named_layer import BYTES, SIGNED, UNIT, Rescaled
from benchmarks.upscaler import psnr, trained_upscaler
from frappe_compress.cli._main import main as command
from frappe_compress.data import cifar10
from frappe_compress.lightning import FrappeCompression
from models import resnet20
from recipes.common import arguments, count_macs, header, images, row, trained, zoo_module

CASES = ["sound", "clips", "scale", "skew", "heads", "other_heads", "regression", "gan"]
CASES += ["finetuned", "folders", "callback", "upscaler", "crepe", "int8"]
QUARTER = fc.Budget(macs=0.25)
LAST_BLOCKS = dict.fromkeys(("layer3.1.conv1", "layer3.1.conv2", "layer3.2.conv*"), 48)
# CIFAR-10's classes that fly, have wheels, are animals, have fur, and are ridden.
ATTRIBUTES = ((0, 2), (1, 9), (2, 3, 4, 5, 6, 7), (3, 4, 5, 7), (0, 1, 7, 8, 9))

Row = tuple[str, object, object]  # the case, what we say, and the truth
Score = Callable[[Tensor], float]


@dataclass
class Traps:
    args: argparse.Namespace

    def __post_init__(self) -> None:
        self.known: dict[bytes, Tensor] = {}
        self.data = cifar10(self.args.data)
        self.train, self.test = images(self.data.train, 10_000), images(self.data.test, 10_000)
        labels: Any = self.data.train.labels
        self.answers: Any = self.data.test.labels
        self.classes, self.inputs = labels[:10_000], self.train[:600]

    def resnet(self, name: str = "resnet20") -> Any:
        return trained(name, self.args.resnets)

    def top1(self, outputs: Tensor) -> float:
        return 100 * float((outputs.argmax(1) == self.answers).float().mean())

    def dense_outputs(self, dense: nn.Module) -> Tensor:
        """On the test set. Many cases share a model, which its first few outputs identify."""
        key = outputs(dense, self.test[:8]).numpy().tobytes()
        if key not in self.known:
            self.known[key] = outputs(dense, self.test)
        return self.known[key]

    def run(
        self, case: str, dense: nn.Module, inputs: Any, score: Score | None = None, **options: Any
    ) -> Row:
        score = score or self.top1
        options = {"rank": QUARTER, "calibration": inputs, "progress": False} | options
        with recorded_warnings() as caught:
            small = fc.compress(copy.deepcopy(dense), **options)
        lost = score(self.dense_outputs(dense)) - score(outputs(small, self.test))
        share = count_macs(small) / count_macs(dense)
        return case, said(small, self.inputs, caught), f"{lost:.2f} at {share:.2f} of the MACs"

    def sound(self) -> Iterator[Row]:
        yield self.run("sound inputs", self.resnet(), self.inputs)
        for ending in (nn.Softmax(1), nn.Sigmoid()):
            model = nn.Sequential(self.resnet(), ending).eval()
            yield self.run(f"a final {type(ending).__name__}", model, self.inputs)

    def clips(self) -> Iterator[Row]:
        for clips, frames in ((10, 60), (40, 15), (150, 4)):
            moved = [picture.roll(n, -1) for picture in self.train[:clips] for n in range(frames)]
            inputs = torch.stack(moved) + 0.05 * torch.randn(600, 3, 32, 32)
            case = f"{clips} clips of {frames} frames"
            yield self.run(f"{case}, Tolerance(1.0)", self.resnet(), inputs, rank=fc.Tolerance(1.0))
            yield self.run(case, self.resnet(), inputs)

    def scale(self) -> Iterator[Row]:
        raw = self.data.train.images[:600].float()
        for name in ("resnet20", "resnet56", "alexnet"):
            yield self.run(f"{name}, 0 to 255", self.resnet(name), raw, effort=0.25)
        yield self.run("0 to 255, Tolerance(1.0)", self.resnet(), raw, rank=fc.Tolerance(1.0))
        yield self.run("0 to 1", self.resnet(), raw / 255)
        yield self.run("-1 to 1", self.resnet(), raw / 127.5 - 1)

    def skew(self) -> Iterator[Row]:
        for common in (0, 3, 7):
            inputs = torch.cat([self.train[self.classes == common][:570], self.train[-30:]])
            yield self.run(f"95% of class {common}", self.resnet(), inputs)
        yield self.run("the same, Tolerance(1.0)", self.resnet(), inputs, rank=fc.Tolerance(1.0))

    def with_head(
        self, targets: Tensor, loss: Callable[..., Tensor], width: int, name: str = "resnet20"
    ) -> nn.Module:
        """A ResNet with another last layer, trained on its features."""
        model = self.resnet(name)
        model.linear = nn.Identity()
        features, head = outputs(model, self.train), nn.Linear(64, width)
        optimizer = torch.optim.Adam(head.parameters(), 1e-2)
        for _ in range(300):
            optimizer.zero_grad()
            loss(head(features), targets).backward()
            optimizer.step()
        model.linear = head
        return nn.Sequential(model).eval()

    def heads(self) -> Iterator[Row]:
        ranks = {f"0.{name}": rank for name, rank in LAST_BLOCKS.items()}
        table = torch.tensor([[kind in some for some in ATTRIBUTES] for kind in range(10)])
        model = self.with_head(table[self.classes].float(), F.binary_cross_entropy_with_logits, 5)

        def labels_right(got: Tensor) -> float:
            return 100 * float(((got > 0.5) == table[self.answers]).float().mean())

        model = nn.Sequential(*model.children(), nn.Sigmoid()).eval()
        yield self.run("sigmoids that do not compete", model, self.inputs, labels_right, rank=ranks)
        groupings = {"animal or not": table[:, 2].long()}
        groupings |= {f"{count} classes": torch.arange(10) % count for count in (2, 3, 5)}
        for case, kinds in groupings.items():
            model = self.with_head(kinds[self.classes], F.cross_entropy, int(kinds.max()) + 1)
            right = partial(self.kinds_right, kinds)
            yield self.run(case, model, self.inputs, right, rank=ranks)
            yield self.run(f"{case}, the whole model", model, self.inputs, right)
        model = self.resnet()
        head, model.linear = model.linear.requires_grad_(False), nn.Identity()
        yield self.run(
            "an embedding", model, self.inputs, lambda got: self.top1(head(got)), rank=LAST_BLOCKS
        )

    def other_heads(self) -> Iterator[Row]:
        """The discount for few classes was chosen on the cases above, and not on these."""
        for count, share in ((2, 0.2), (4, 0.15)):
            kinds = torch.arange(10) * count // 10
            model = self.with_head(kinds[self.classes], F.cross_entropy, count, "resnet56")
            options = {"rank": fc.Budget(macs=share), "effort": 0.25}
            score = partial(self.kinds_right, kinds)
            yield self.run(f"ResNet-56, {count} classes", model, self.inputs, score, **options)

    def kinds_right(self, kinds: Tensor, got: Tensor) -> float:
        return 100 * float((got.argmax(1) == kinds[self.answers]).float().mean())

    def regression(self) -> Iterator[Row]:
        model = self.resnet()
        model.linear = nn.Linear(64, 2)
        model.linear.bias.data[0] = 1000.0
        dense = outputs(model, self.test)

        def likeness(got: Tensor) -> float:
            return -100 * float(((got - dense) / dense.std(0)).square().mean().sqrt())

        for drop in (1.0, 10.0):
            case = f"two numbers, one offset by 1,000, Tolerance({drop})"
            yield self.run(case, model, self.inputs, likeness, rank=fc.Tolerance(drop))

    def gan(self) -> Iterator[Row]:
        small = Gan(self.resnet(), self.resnet()).eval()
        with recorded_warnings() as caught:
            fc.compress(small, rank=fc.Budget(params=0.7), calibration=self.inputs, progress=False)
        blocks = sum(isinstance(part, fc.CPConv) for part in small.discriminator.modules())
        lost = self.top1(outputs(self.resnet(), self.test)) - self.top1(outputs(small, self.test))
        truth = f"{lost:.2f}, with {blocks} blocks in the idle half"
        yield "Budget(params=0.7) with an idle half", said(small, self.inputs, caught), truth

    def finetuned(self) -> Iterator[Row]:
        line = f"--data {self.args.data} --rank 12 --epochs 1"
        result = cli(f"models:AlexNet --weights checkpoints/alexnet_cifar10.safetensors {line}")
        yield "AlexNet, --rank 12 --epochs 1", *told(result)
        dense = self.resnet()
        with recorded_warnings():
            compressed = fc.compress(
                copy.deepcopy(dense), rank=QUARTER, calibration=self.inputs, progress=False
            )
        for count, epochs in ((4096, 1), (512, 20)):
            small, data = copy.deepcopy(compressed), (self.train[:count], self.classes[:count])
            fc.finetune(small, data, teacher=dense, epochs=epochs, progress=False)
            lost = self.top1(outputs(dense, self.test)) - self.top1(outputs(small, self.test))
            yield f"{epochs} epochs on {count}, no validation", said(small, self.inputs, []), lost

    def folders(self) -> Iterator[Row]:
        with tempfile.TemporaryDirectory() as folder:
            for split, part in (("train", self.data.train), ("test", self.data.test)):
                save_pictures(part.head(2000), Path(folder, split))
            weights = next(self.args.resnets.glob("resnet20*"))
            line = f"models:resnet20 --weights {weights} --data {folder} --shape 3,32,32 --macs 0.5"
            raw = "--mean 123.675,116.28,103.53 --std 58.395,57.12,57.375"
            yield "a folder, with a mean for raw values", *told(cli(f"{line} {raw}"))
            Path(folder, "test").rename(Path(folder, "val"))
            yield "train/ and val/ only", cli(line)["data"].replace(folder, ""), ""

    def callback(self) -> Iterator[Row]:
        data = torch.utils.data.TensorDataset(self.inputs, self.classes[:600])
        module, printed = Classifier(self.resnet()), io.StringIO()
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(printed):
            compression = FrappeCompression(rank=QUARTER, calibration="train")
            options: dict[str, Any] = {"logger": False, "enable_progress_bar": False}
            trainer = pl.Trainer(
                max_epochs=1, callbacks=[compression], default_root_dir=folder, **options
            )
            trainer.fit(module, torch.utils.data.DataLoader(data, 100))
            fc.save(module.net, Path(folder, "net.safetensors"))
            saved = fc.load(resnet20(), Path(folder, "net.safetensors"))
            resumed = Classifier.load_from_checkpoint(next(Path(folder).rglob("*.ckpt")))
        lost = self.top1(outputs(self.resnet(), self.test)) - self.top1(outputs(saved, self.test))
        yield "the callback prints", printed.getvalue().split(". ", 1)[1].strip(), lost
        for case, net in (("module.net", module.net), ("saved", saved), ("resumed", resumed.net)):
            yield f"the callback, {case}", said(net, self.inputs, []), lost

    def upscaler(self) -> Iterator[Row]:
        zoo = zoo_module(self.args.zoo)
        dense, pictures = trained_upscaler(zoo, self.args.output), zoo.images("imagenet/test")[:32]
        for layer in ("body.4", "upsampler"):
            for expected in (UNIT, SIGNED, BYTES, (-1, 0), (1, 2)):  # we never guess the last two
                small = copy.deepcopy(dense)
                wrapped = Rescaled(small, UNIT, expected)
                with recorded_warnings() as caught:
                    fc.compress(wrapped, f"network.{layer}", progress=False)
                block: Any = small.get_submodule(layer)
                plain = fc.compress(copy.deepcopy(dense), layer, rank=block.rank)
                ours, theirs = (psnr(dense, pictures) - psnr(m, pictures) for m in (small, plain))
                truth = f"{ours:.2f} dB, and {theirs:.2f} for the weights"
                case = "an upscaler's {}, {:g} to {:g}".format(layer, *expected)
                yield case, said(wrapped, pictures, caught), truth

    def crepe(self) -> Iterator[Row]:
        task = zoo_module(self.args.zoo).TASKS["crepe"]
        small, inputs = task.model(), task.calibration()
        with recorded_warnings() as caught:
            fc.compress(small, rank=fc.Budget(macs=1 / 8), calibration=inputs, progress=False)
        lost = task.score(task.model()) - task.score(small)
        yield "crepe at an eighth of the MACs", said(small, inputs, caught), lost

    def int8(self) -> Iterator[Row]:
        model = four_classes(pretrained=True)
        chosen = self.classes < 4
        pictures = F.interpolate(self.train[chosen], 64, mode="bilinear")
        optimizer = torch.optim.AdamW(model.parameters(), 3e-4)
        for batch, labels in zip(pictures.split(32), self.classes[chosen].split(32), strict=True):
            optimizer.zero_grad()
            F.cross_entropy(model(batch), labels).backward()
            optimizer.step()
        with tempfile.TemporaryDirectory() as folder:
            weights, data = Path(folder, "tuned.pt"), Path(folder, "four.npz")
            torch.save(model.state_dict(), weights)
            test = F.interpolate(self.test[self.answers < 4], 64, mode="bilinear")
            np.savez(data, images=pictures.numpy())
            line = f"benchmarks.traps:four_classes --weights {weights} --data {data}"
            output = Path(folder, "small.onnx")
            result = cli(f"{line} --drop 1 --precision int8", output)
            answers = [outputs(model, test), Deployed(output)(test)]
        right = [got.argmax(1) == self.answers[self.answers < 4] for got in answers]
        dense, small = (100 * float(each.float().mean()) for each in right)
        case = "ResNet-18 tuned to four classes, --drop 1 --precision int8"
        yield case, fc.Fidelity(**result["fidelity"]), f"{dense - small:.2f} of {dense:.2f}"


def four_classes(pretrained: bool = False) -> nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained, num_classes=4)


class Gan(nn.Module):
    def __init__(self, generator: nn.Module, discriminator: nn.Module) -> None:
        super().__init__()
        self.generator, self.discriminator = generator, discriminator

    def forward(self, inputs: Tensor) -> Any:
        return self.generator(inputs)


class Classifier(pl.LightningModule):
    """It stays in eval mode and learns at a rate of 0, so the verdict stays true of it."""

    def __init__(self, net: nn.Module | None = None) -> None:
        super().__init__()
        self.net = net or resnet20()

    def forward(self, inputs: Tensor) -> Any:
        return self.net(inputs)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), 0.0)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fc.load(self, checkpoint)


@torch.no_grad()
def outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    return torch.cat([model.eval()(batch) for batch in inputs.split(200)])


def said(model: nn.Module, inputs: Tensor, caught: list[Any]) -> str:
    """The verdict, or if there is none the warning."""
    fidelity = fc.summary(model, inputs[:1]).fidelity
    if fidelity is None:
        return str(caught[-1].message).rpartition("more: ")[2] if caught else "nothing"
    return f"{fidelity}{' [warned]' if caught else ''}"


def cli(line: str, output: Path | None = None) -> Any:
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(printed):
        output = output or Path(folder, "small.safetensors")
        with redirect_stderr(io.StringIO()) as errors:
            status = command(f"compress {line} -o {output} --json".split())
        if status:
            raise SystemExit(errors.getvalue())
    return json.loads(printed.getvalue())


def told(result: Any) -> tuple[object, float]:
    return fc.Fidelity(**result["fidelity"]), result["dense_accuracy"] - result["accuracy"]


def save_pictures(data: Any, folder: Path) -> None:
    for index, (picture, label) in enumerate(zip(data.images, data.labels.tolist(), strict=True)):
        Path(folder, str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture.permute(1, 2, 0).numpy()).save(folder / f"{label}/{index}.png")


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("cases", nargs="*", default=CASES)
    args = parser.parse_args()
    logging.getLogger("frappe_compress").setLevel(logging.ERROR)
    traps = Traps(args)
    header("Case", "We say", "Truly lost")
    for case in args.cases:
        torch.manual_seed(0)
        for cells in getattr(traps, case)():
            row(*cells)


if __name__ == "__main__":
    main()
