"""Compress a whole network to a share of its MACs, then fine-tune it by distillation."""

import copy

import frappe_compress as fc
from frappe_compress.data import cifar10
from recipes.common import arguments, count_macs, header, images, row, trained


def main() -> None:
    parser = arguments(__doc__, resnets=True)
    parser.add_argument("model", choices=["alexnet", "resnet20", "resnet56"])
    parser.add_argument("reduction", type=float, help="how many times fewer MACs")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--precision", default="32", help="Lightning's, such as bf16-mixed")
    args = parser.parse_args()
    data, dense = cifar10(args.data), trained(args.model, args.resnets)

    budget = fc.Budget(macs=1 / args.reduction)
    model = fc.compress(copy.deepcopy(dense), rank=budget, calibration=images(data.train, 1024))
    before = fc.evaluate(model, data.test)
    fc.finetune(model, data.train, epochs=args.epochs, teacher=dense, precision=args.precision)
    fc.save(model, args.output / f"{args.model}_{args.reduction:g}x_finetuned.safetensors")

    header("Model", "Fewer MACs", "Dense", "Compressed", "Epochs", "Fine-tuned")
    scores = fc.evaluate(dense, data.test), before, args.epochs, fc.evaluate(model, data.test)
    row(args.model, count_macs(dense) / count_macs(model), *scores)


if __name__ == "__main__":
    main()
