"""CIFAR-10 networks for the recipes and benchmarks. Not part of the installed package."""

from models.alexnet import AlexNet
from models.resnet import ResNet, resnet20, resnet56

__all__ = ["AlexNet", "ResNet", "resnet20", "resnet56"]
