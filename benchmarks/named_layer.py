"""``compress(model, layer=...)`` with no inputs, on 29 of the zoo's layers, by the task's score."""

import copy
import logging

import frappe_compress as fc
from benchmarks.measure import measure, recorded_warnings, warned
from recipes.common import arguments, for_inference, header, row, zoo_tasks
from recipes.peers import spatial_layers

EVERY = {"squeezenet": 1, "dncnn": 3, "wnet": 3, "googlenet": 5, "yolo": 5}  # n-th layer


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("models", nargs="*", default=list(EVERY))
    args = parser.parse_args()
    logging.getLogger("frappe_compress").setLevel(logging.ERROR)
    header("Network", "Layer", "Rank", "Lost", "Seconds", "Warned")
    for name in args.models:
        task = zoo_tasks(args.zoo)[name]
        before = task.score(dense := for_inference(task.model()))
        for layer in list(spatial_layers(dense))[:: EVERY[name]]:
            small = copy.deepcopy(dense)
            with recorded_warnings() as caught:
                cost = measure(lambda: fc.compress(small, layer, progress=False))  # noqa: B023
            lost = before - task.score(small)
            row(name, layer, small.get_submodule(layer).rank, lost, cost.seconds, warned(caught))


if __name__ == "__main__":
    main()
