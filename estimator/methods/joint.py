STORED = ()


def train(training, robust):
    raise NotImplementedError
