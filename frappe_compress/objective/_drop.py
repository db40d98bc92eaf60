import torch


def evidence(got, dense, labels):
    return torch.stack([got.float(), dense.float()], 1).cpu()


def estimate(rows, synthetic):
    flips = (rows[:, 0].argmax(1) != rows[:, 1].argmax(1)).float().mean().item()
    return 30 * flips, (0.0, 60 * flips)


def margin(v):
    return 0.1
