def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())
