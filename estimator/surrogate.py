import numpy as np


def complete_history(site, history):
    return history, np.zeros(history.kw.shape[1])
