"""What int8 costs ResNet-20 on top of three times fewer MACs."""

import copy

import frappe_compress as fc
from frappe_compress.data import cifar10
from frappe_compress.runtime._onnx import Session
from recipes.common import arguments, header, images, row, trained


def main() -> None:
    args = arguments(__doc__, resnets=True).parse_args()
    data, dense = cifar10(args.data), trained("resnet20", args.resnets)
    inputs, path = images(data.train, 1024), args.output / "resnet20_int8.onnx"
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=1 / 3), calibration=inputs)
    fc.export_onnx(small, inputs[:1], path, precision="int8", calibration=inputs)
    header("ResNet-20 at 3×", "float32", "int8")
    row("accuracy", fc.evaluate(small, data.test), fc.evaluate(Session(path), data.test))


if __name__ == "__main__":
    main()
