import gc


def pytest_collection_finish():
    # Full collections would otherwise walk every imported library, again and again.
    gc.freeze()
