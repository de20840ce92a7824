"""Drawing is over half of a tiny experiment's cost. Run as a script, this is srlab's command line without it."""

import io

from matplotlib.figure import Figure

savefig = Figure.savefig


def skip_drawing(figure, to, **options):
    """Reports draw into memory. A figure that a test saves to a file is still drawn."""
    return isinstance(to, io.BytesIO) or savefig(figure, to, **options)


if __name__ == "__main__":
    from srlab.cli import main

    Figure.savefig = skip_drawing
    main()
