"""A process that keeps one CPU busy until it is ended."""

if __name__ == "__main__":
    while True:
        pass
