import pytest

from torchcep._files.cells import as_cell


@pytest.mark.parametrize(
    ("text", "cell"),
    [("=1+1", "'=1+1"), (" @sum", "' @sum"), ("-5", "'-5"), ("a\tb\r\nc", r"a\tb\r\nc"), ("a = b", "a = b")],
)
def test_a_text_stays_one_cell_and_no_formula(text, cell):
    assert as_cell(text) == cell
