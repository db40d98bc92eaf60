"""Dense against compressed, in the same memory format, in torch and in onnxruntime."""

import copy
from functools import partial

import torch

import frappe_compress as fc
from frappe_compress.data import cifar10
from frappe_compress.runtime._clock import take_turns, timed
from frappe_compress.runtime._onnx import Session
from recipes.common import arguments, header, images, row, trained

CASES = (("resnet20", 3, "cp3"), ("resnet20", 3, "cp4"), ("alexnet", 5, "cp3"))


def main() -> None:
    args = arguments(__doc__, resnets=True).parse_args()
    calibration = images(cifar10(args.data).train, 1024)
    header("Model", "Runtime", "Batch 1: dense ms", "Speed-up", "Batch 64: dense ms", "Speed-up")
    for name, reduction, form in CASES:
        dense = trained(name, args.resnets)
        budget = fc.Budget(macs=1 / reduction)
        small = fc.compress(copy.deepcopy(dense), rank=budget, calibration=calibration, form=form)
        for runtime in ("channels-last", "contiguous", "onnxruntime"):
            pair = [dense, small]
            layout = torch.channels_last if runtime == "channels-last" else torch.contiguous_format
            for index, model in enumerate(pair):
                model.to(memory_format=layout)
                if runtime == "onnxruntime":
                    fc.export_onnx(model, calibration[:2], path := args.output / f"{index}.onnx")
                    pair[index] = Session(path)
            cells = []
            for size in (1, 64):
                batch = calibration[:size].contiguous(memory_format=layout)
                with torch.no_grad():
                    before, after = take_turns([partial(timed, partial(m, batch)) for m in pair], 3)
                cells += [before, before / after]
            row(f"{name} at {reduction}×, {form}", runtime, *cells)


if __name__ == "__main__":
    main()
