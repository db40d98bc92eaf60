"""Compress in the middle of a plain training loop. The optimizer and scheduler carry on."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import frappe_compress as fc


def digits() -> tuple[DataLoader[tuple[torch.Tensor, ...]], tuple[torch.Tensor, torch.Tensor]]:
    data = load_digits()
    images, labels = torch.tensor(data.images[:, None] / 8 - 1).float(), torch.tensor(data.target)
    train = DataLoader(TensorDataset(images[:1400], labels[:1400]), 64, shuffle=True)
    return train, (images[1400:], labels[1400:])


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(32, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 3 * 3, 10)),
    )


def main() -> float:
    torch.manual_seed(0)
    (train, held_out), model = digits(), network()
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
    for epoch in range(6):
        if epoch == 3:
            fc.compress(model, rank=fc.Budget(macs=0.5), calibration=train, optimizer=optimizer)
        for images, labels in train:
            optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
        scheduler.step()
    print(fc.summary(model, held_out[0]))
    return fc.evaluate(model, held_out)


if __name__ == "__main__":
    print(f"Accuracy: {main():.1f}%")
