"""The revision of the algorithm, which tells stored results of an older method from today's."""

# Raise it whenever matches, flow or confidence change for the same images and options. `tests/test_revision.py` fails
# until then, and `python tests/test_revision.py` records the new results.
REVISION = 5
