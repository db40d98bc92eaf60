"""Run by torchrun, in two processes, for test_distributed."""

import copy
import os
import sys
from pathlib import Path

import torch
from pytorch_lightning.callbacks import LambdaCallback

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import digits, small_cnn
from tests.lightning_parts import classifier, loader, trainer

folder, process = Path(sys.argv[1]), os.environ["RANK"]
train, held_out = digits()
dense = fc.load(small_cnn(), folder / "dense.safetensors").eval()
swept = []
dense.features[5].register_forward_pre_hook(lambda m, args: swept.append(getattr(m, "rank", None)))
curve = fc.sweep(
    dense, "features.5", [2, 4, 8], held_out, train=train, output=folder / "curve.json"
)

module, at_swap = classifier()(), {}
compression = FrappeCompression(at_epoch=1, rank=fc.Budget(macs=0.5), calibration="train")
watch = LambdaCallback(
    on_train_epoch_start=lambda *_: at_swap.update(copy.deepcopy(module.state_dict()))
)
trainer(folder, compression, watch, devices=2, strategy="ddp").fit(module, loader())

student = fc.compress(copy.deepcopy(dense), "features.2", rank=2)
before = fc.evaluate(student, held_out)
fc.finetune(student, train, epochs=2, teacher=dense, devices=2, num_nodes=1, strategy="ddp")
result = {
    "curve": curve.to_json(),
    "swept": sorted(set(swept) - {None}),
    "callback": dict(module.named_parameters()),
    "last epoch": at_swap,
    "finetune": student.state_dict(),
    "gain": fc.evaluate(student, held_out) - before,
}
torch.save(result, folder / f"{process}.pt")
